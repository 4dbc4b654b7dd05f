"""How a package offers its names: lazily, as its ``__init__.pyi`` lists them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lazy_loader

_NEIGHBOURS = "# For the other packages of torchassess."


def attach(
    package: str, file: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Give a package's ``__getattr__``, ``__dir__`` and ``__all__``.

    The stub's names down to the `_NEIGHBOURS` line are public. Those below it load in the same
    way, but are not listed, and may change in any release.
    """
    load, _, _ = lazy_loader.attach_stub(package, file)
    stub = Path(file).with_suffix(".pyi").read_text(encoding="utf-8")
    public = sorted(re.findall(r" as (\w+)", stub.partition(_NEIGHBOURS)[0]))
    return load, lambda: list(public), public
