"""An index fit and its index as plain values: what is saved, and what `api` holds."""

from collections.abc import Mapping
from dataclasses import dataclass

from torchassess.index import (
    Cells,
    FittedGLMM,
    IndexValues,
    SurveyDesign,
)
from torchassess.inference import Check
from torchassess.io.survey._inputs import Conventions
from torchassess.io.tables._table import Table


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A fit, with all that is known of how it came about.

    Attributes
    ----------
    inputs
        The SHA-256 of each table that was read, by its name.
    hauls
        The table that was fitted. Of a loaded fit's, only the columns of strata are left, if any.
    """

    fitted: FittedGLMM
    conventions: Conventions
    check: Check
    seconds: float
    inputs: Mapping[str, str]
    hauls: Table | None = None


@dataclass(frozen=True, eq=False)
class IndexRecord:
    """An index and the cells that it sums. `scale` turns catch at unit effort into `units`/km²."""

    values: IndexValues
    cells: Cells
    scale: float
    units: str | None
    level: float
    check: Check
    inputs: Mapping[str, str]
    design: SurveyDesign | None = None
