"""Whether a grid's covariates mean what the hauls' do."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torchassess._wording import listed, quoted
from torchassess.index import Array, Cells, Design, Survey
from torchassess.inference import Check, report
from torchassess.io.survey._covariates import tells_the_time
from torchassess.io.survey._grid_sense import spread_over
from torchassess.io.survey._oddities import is_amount, missing_codes, span, warn
from torchassess.io.tables._table import Table

_SAME_WAY = (
    "Give it the same unit, sign and scaling in both tables. If it has them, cut the grid to the "
    "range that the hauls cover."
)


def check_covariates(
    table: Table,
    cells: Cells,
    survey: Survey,
    designs: Sequence[Design],
    at: Mapping[str, object],
    left_out: Collection[str],
) -> Check:
    """Look at each covariate of the grid, and at the random groups that are `left_out`."""
    check = sum((_unused_group(table, survey, name) for name in left_out), Check())
    factors = {name for design in designs for name in design.levels}
    for name, column in cells.covariates.items():
        source = "--at (at=)" if name in at else table.name
        offsets = [text for design in designs for text in design.formula.offsets_of(name)]
        if cells.years is None and tells_the_time(survey, name):
            check += _held(name, source, is_year=name in factors)
        elif offsets:
            check += _offset(name, offsets[0], source, column.to_numpy(dtype=float))
        elif name not in factors and is_amount(column) and is_amount(survey.covariates[name]):
            values = column.to_numpy(dtype=float)
            codes = missing_codes(table, name, values, "Fill in those cells, or remove them.")
            check += codes if codes.findings else _amounts(name, source, values, cells, survey)
    return check


def _unused_group(table: Table, survey: Survey, name: str) -> Check:
    if not table.find(name):
        return Check()
    message = (
        f"The column {quoted(name)} of {table.name} is not used: random intercepts are left out of "
        "the index, which is that of a typical group."
    )
    given = table.frame([name])[name].dropna().unique().tolist()
    if len(given) < 2:
        return report("random groups", "note", message)
    if set(given).isdisjoint(known := survey.covariates[name].unique().tolist()):
        message += (
            f" Nor do its groups, {listed(map(repr, given), most=4)}, match any haul's: "
            f"{listed(map(repr, known), most=4)}."
        )
    return warn(
        "random groups",
        message,
        f"If density differs between these groups, write factor({name}) in place of the random "
        "intercept, and spell the groups alike in both tables.",
    )


def _held(name: str, source: str, *, is_year: bool) -> Check:
    return report(
        "covariates",
        "warning" if is_year or source.startswith("--") else "note",
        f"In the hauls {quoted(name)} follows the year, but {source} holds it the same in all "
        "years. Its part of the trend is left out of the index.",
        f"Unless it affects only catchability, take {quoted(name)} out of {source}: each year is "
        "then predicted with its own value.",
    )


def _offset(name: str, text: str, source: str, values: Array) -> Check:
    neutral = 1 if "log" in text.replace(name, "") else 0
    if (values == neutral).all():
        return Check()
    return warn(
        "offset",
        f"{source} gives {quoted(name)} as {span(values)}, so {text} scales the whole index.",
        f"If it is effort, predict at one unit of it, with --at '{name}={neutral}' (at=).",
    )


def _amounts(name: str, source: str, values: Array, cells: Cells, survey: Survey) -> Check:
    sampled = survey.covariates[name].to_numpy(dtype=float)
    if not np.isfinite(values).all():
        return Check()
    beyond = np.maximum(sampled.min() - values, values - sampled.max()) / (
        np.ptp(sampled) or np.inf
    )
    ranges = f"{quoted(name)} is {span(sampled)} in the hauls, but {span(values)} in {source}."
    if (share := np.average(beyond > 0.05, weights=cells.area)) > 0.2:
        message = f"{ranges} The index is extrapolated in {share:.0%} of the area."
        return warn("covariates", message, _SAME_WAY)
    if (far := beyond > 5).any():
        message = f"{ranges} The {far.sum():,} cells farthest out may rule the index."
        return warn("covariates", message, _SAME_WAY)
    if mismatch := _mismatch(values, sampled, cells, survey):
        return warn("covariates", f"{ranges} {mismatch}", _SAME_WAY)
    return Check()


def _mismatch(values: Array, sampled: Array, cells: Cells, survey: Survey) -> str:
    """Say how the hauls' values differ from those of the cells that they are in, if they do.

    Only a covariate that is a property of the place, as depth is, can be judged in this way.
    """
    from scipy.spatial import cKDTree

    hauls = spread_over(np.arange(len(sampled)))
    rows = np.arange(len(values))
    if cells.years is not None:
        shared = np.intersect1d(cells.years, survey.years)[-1:]
        hauls, rows = (np.flatnonzero(np.isin(y, shared)) for y in (survey.years, cells.years))
    if len(hauls) < 30 or len(rows) < 20:
        return ""
    tree = cKDTree(cells.points[rows], balanced_tree=False)
    spacing = np.median(tree.query(cells.points[spread_over(rows)], [2])[0])
    distance, nearest = tree.query(survey.points[hauls])
    hauls, mapped = hauls[distance <= spacing], values[rows[nearest]][distance <= spacing]
    found = sampled[hauls]
    if len(hauls) < 30 or not (np.ptp(mapped) and np.ptp(found)):
        return ""
    agreement, ratio = np.corrcoef(found, mapped)[0, 1], mapped.std() / found.std()
    is_moved = abs(np.median(mapped - found)) > 0.3 * found.std() or not 0.65 < ratio < 1.55
    if agreement < -0.5 or (agreement > 0.85 and is_moved):
        low, high = (span(np.quantile(each, [0.25, 0.75])) for each in (found, mapped))
        return f"The middle half of the hauls has {low}, where their cells have {high}."
    gaps, others = cKDTree(survey.points[hauls]).query(survey.points[hauls], [2])
    is_smooth = np.corrcoef(found, found[others[:, 0]])[0, 1] > 0.8
    if agreement < 0.2 and is_smooth and np.median(gaps) > spacing / 4:
        return "A haul's value is unrelated to its cell's, as if the rows were out of order."
    return ""
