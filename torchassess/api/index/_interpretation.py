"""Range edges and the covariates' effects, from the user's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchassess._arguments import as_column, as_number, as_numbers, refuse_argument
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index import Array, Cells, SpatialGLMM, covariates_with_effects
from torchassess.io import Conventions, Table


def edge_axes(
    axis: str | Sequence[str] | None, cells: Cells, conventions: Conventions, grid: Table | None
) -> dict[str, Array]:
    """Return each cell's position on these axes: the coordinates, or other columns of the grid."""
    own = conventions.coordinates.columns(cells.points)
    if axis is None:
        return own
    names = [as_column("axis", a) for a in (axis if isinstance(axis, list | tuple) else [axis])]
    if not names:
        refuse_argument("axis", "a column of the grid, or several", axis)
    if grid is not None:
        return {name: own[name] if name in own else grid.numbers(name) for name in names}
    own |= {str(k): x.to_numpy(float) for k, x in cells.covariates.select_dtypes("number").items()}
    for name in (name for name in names if name not in own):
        raise InputError(
            f"The saved grid has {listed(list(own))}, but not {quoted(name)}. Pass the grid again."
        )
    return {name: own[name] for name in names}


def edge_shares(quantiles: Any) -> list[float]:
    """Check the shares of the stock at which edges are wanted."""
    shares = as_numbers("quantiles", quantiles)
    if not ((shares > 0) & (shares < 1)).all():
        refuse_argument("quantiles", "between 0 and 1, such as (0.05, 0.95)", quantiles)
    return np.unique(shares).tolist()


def held_values(glmm: SpatialGLMM, at: Mapping[str, object] | None) -> dict[str, object]:
    """Check the values at which the other covariates are held."""
    if not isinstance(at, Mapping | None):
        refuse_argument("at", "a mapping of covariates to values, such as {'depth': 100}", at)
    known, held = covariates_with_effects(glmm), dict[str, object]()
    for name, value in (at or {}).items():
        if name not in known:
            raise InputError(
                f"A value was given for {quoted(name)}, which is in no fixed term or smooth."
                f"{suggest(str(name), known)}"
            )
        is_number = pd.api.types.is_numeric_dtype(glmm.survey.covariates[name])
        if is_number and not isinstance(value, bool):
            value = as_number(f"at[{name!r}]", value)
        held[name] = value if is_number else str(value)
    return held
