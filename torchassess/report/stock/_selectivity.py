"""Charts of what each fleet selects."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from torchassess.api import stock_record
from torchassess.assessment import Population
from torchassess.report.charts._chart import BLUE, Chart, Floats, Line, Mark, Panel, ramp_colour

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_PARTS = ("all", "retained")


def selectivity_chart(fit: "AssessmentFit", by: Literal["age", "length"]) -> Chart | None:
    """One panel for each fleet, and for each sex where they differ."""
    model = fit.model
    names = [name for name, fleet in model.fleets.items() if getattr(fleet, f"{by}_selectivity")]
    if not names:
        return None

    def read(module: Population) -> tuple[Floats, dict[tuple[str, str], Floats]]:
        gears = module.run().gears
        curves = {
            (name, part): getattr(gears[name].shares[part], by).numpy(force=True)
            for name in names
            for part in _PARTS
        }
        return getattr(module.dynamics.gears, f"{by}_points").numpy(force=True), curves

    points, curves = stock_record(fit).estimate.apply(read)
    sexes, panels = [str(biology.sex) for biology in model.biology.values()], []
    for name in names:
        selected, kept = np.broadcast_arrays(curves[name, "all"], curves[name, "retained"])
        alike = np.allclose(selected, selected[:, :1]) and np.allclose(kept, kept[:, :1])
        for sex in [""] if alike else dict.fromkeys(sexes):
            group = sexes.index(sex) if sex else 0
            marks = _over_the_years(points, selected[:, group])
            if not np.allclose(kept[-1, group], selected[-1, group]):
                marks.append(Line(points, kept[-1, group], BLUE, "Retained, last year", True))
            panels.append(Panel(marks, f"{name}, {sex}" if sex else name))
    varies = any(np.diff(curves[name, "all"], axis=0).any() for name in names)
    return Chart(
        f"Selectivity by {by}",
        "The share of fish that each fleet selects."
        + " Where it changes, lighter lines are earlier years." * varies,
        panels,
        "Age (years)" if by == "age" else "Length (the model's unit)",
        "Selectivity (share)",
        columns=2 if len(panels) in (2, 4) else 3,
        share_y=True,
        half_width=len(panels) == 1,
    )


def _over_the_years(points: Floats, curves: Floats) -> list[Mark]:
    """One line for each change in `curves` (years, points), and the last year's on top."""
    changes = [0, *(1 + np.flatnonzero(np.diff(curves, axis=0).any(axis=1)))]
    marks: list[Mark] = [
        Line(points, curves[year], ramp_colour(0.9 - 0.8 * rank / len(changes)), width=0.9)
        for rank, year in enumerate(changes[:-1])
    ]
    return [*marks, Line(points, curves[-1], ramp_colour(0.0), "Last year" if marks else None)]
