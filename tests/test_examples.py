"""Runs every example in the README, the docs and the tutorials.

A page's ``python`` blocks, and the ``$ torchassess`` lines of its ``console`` blocks, run from top
to bottom in one namespace, in a folder that holds the files of ``torchassess example``.
"""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest
from typer.testing import CliRunner

from torchassess.api.example._write import write_example
from torchassess.cli._app import build_app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("tutorials/*.md")),
]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Yield each example's first line in the page, and its source or its arguments."""
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        indent, language, body = block.groups()
        body = re.sub(f"(?m)^{indent}", "", body)
        line = text.count("\n", 0, block.start(3))
        if language == "python":
            yield line, body
        elif language == "console":
            for command in re.findall(r"(?m)^\$ torchassess\b(.*)", body.replace("\\\n", " ")):
                yield line, shlex.split(command, comments=True)


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    write_example(folder)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=name)
def test_the_examples_run(page, example, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example, tmp_path / "work"))
    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    for line, code in examples(page):
        if isinstance(code, str):
            # The blank lines make a traceback's line numbers those of the page.
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        else:
            result = CliRunner().invoke(build_app(), code, catch_exceptions=False)
            assert result.exit_code == 0, f"{name(page)}, line {line}:\n{result.output}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    prose = re.sub("`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
