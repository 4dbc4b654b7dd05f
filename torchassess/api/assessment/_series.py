"""The one series that a user means, by an index in any of its forms."""

import os
from pathlib import Path
from typing import Any

from torchassess._abundance import AbundanceIndex
from torchassess._arguments import as_instance
from torchassess._composition import Composition
from torchassess._errors import InputError
from torchassess.io import file_sha256


def chosen_series(
    index: Any, stratum: str, estimator: str | None
) -> tuple[AbundanceIndex, dict[str, str]]:
    """The series, and the hash of the file that it came from, if it came from one."""
    if isinstance(index, AbundanceIndex):
        if stratum != "total":
            raise InputError("This index is one series already, so it has no strata to choose.")
        if estimator not in (None, index.estimator):
            raise InputError(
                f"This index is one series already, by the {index.estimator} estimator. Pass the "
                "result of fit.index(...) itself, or choose in its series(estimator=)."
            )
        return index, {}
    estimator = as_instance("estimator", estimator or "epsilon", str, "a name, as text")
    if isinstance(index, str | os.PathLike):
        from torchassess.io import read_index

        folder = Path(index).expanduser()
        if folder.is_file():
            raise InputError(
                f"{folder} is a file. Give the folder that the index was saved in, which holds its "
                "covariance; a table of your own goes in the model, as the fleet's index.data."
            )
        series = read_index(folder, stratum, estimator)
        return series, _hashed(folder)
    if not (hasattr(type(index), "series") and hasattr(type(index), "check")):
        raise InputError("An index is the result of fit.index(...), or the folder it is saved in.")
    if not index.check().ok:
        raise InputError(f"The index should not be used. {index.check()}")
    return index.series(stratum=stratum, estimator=estimator), {}


def chosen_composition(
    index: Any, stratum: str, estimator: str
) -> tuple[Composition, dict[str, str]]:
    """The same for an index by category."""
    from torchassess.api.categories._result import CategoryIndex, category_index_parts
    from torchassess.io import read_composition

    if isinstance(index, str | os.PathLike):
        folder = Path(index).expanduser()
        if folder.is_file():
            raise InputError(f"{folder} is a file. Give the folder that the index was saved in.")
        return read_composition(folder, stratum, estimator), _hashed(folder)
    wanted = "the result of CategoryFit.index(...), or the folder it is saved in"
    if not as_instance("index", index, CategoryIndex, wanted).check().ok:
        raise InputError(f"The compositions should not be used. {index.check()}")
    return category_index_parts(index)[1].composition(stratum, estimator), {}


def _hashed(folder: Path) -> dict[str, str]:
    return {f"{folder.resolve().name}/arrays.npz": file_sha256(folder / "arrays.npz")}
