"""Charts of the fish: growth, maturity and numbers at age."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

from torchassess.api import stock_record
from torchassess.assessment import Z_95, Population
from torchassess.report.charts._chart import (
    BLUE,
    RED,
    Band,
    Chart,
    Floats,
    Line,
    Mark,
    Panel,
    Points,
    series_colour,
)

if TYPE_CHECKING:
    from torchassess.api import AssessmentFit

_LENGTH = "Length (the model's unit)"
_Curves = dict[str, dict[str, Floats]]


def biology_chart(fit: "AssessmentFit") -> Chart:
    """Length, weight, maturity and natural mortality at age, in the last year."""
    model = fit.model
    curves = stock_record(fit).estimate.apply(_curves)
    spread, panels = curves.pop("sd", {}), []
    for label, groups in curves.items():
        marks: list[Mark] = []
        for name, values in groups.items():
            colour = series_colour(list(model.biology).index(name))
            if label == _LENGTH and name in spread:
                reach = Z_95 * spread[name]
                marks.append(Band(model.ages, (values - reach).clip(0), values + reach, colour))
            marks.append(Line(model.ages, values, colour, name if len(model.biology) > 1 else None))
        panels.append(Panel(marks, y_label=label))
    caption = f"In {model.last_year}, at the start of the year; maturity is that at spawning."
    caption += " Bands hold 95% of the fish." * bool(spread)
    if any(values[0] > values[1] for values in curves.get(_LENGTH, {}).values()):
        caption += (
            " The youngest fish are longer than the next: a growth curve that starts below zero "
            "can put them in the last length bin, and their weight then counts in total biomass."
        )
    return Chart("Growth and maturity", caption, panels, "Age (years)", columns=2 + len(panels) % 2)


def _curves(module: Population) -> _Curves:
    """By axis label and then by group, a value at each age."""
    run, life = module.run(), module.dynamics.life
    season, step, _ = life.spawning
    found: _Curves = {}

    def record(name: str, label: str, values: Tensor) -> None:
        found.setdefault(label, {})[name] = values.numpy(force=True)

    for number, name in enumerate(module.named_model.biology):
        add, group = partial(record, name), life.groups[number]
        keys, length = None if run.body.key is None else run.body.key[-1, :, :, number], None
        if keys is not None:
            length = life.lengths.midpoints[None]
            add(_LENGTH, mean := keys[0, 0] @ length[0])
            add("sd", (keys[0, 0] @ length[0] ** 2 - mean**2).clamp(min=0).sqrt())
        elif group.growth is not None:
            means = group.growth.first_year(run.values).mean
            length = means[None, season, step]
            add(_LENGTH, means[0, 0])
        add("Weight (the model's unit)", run.body.weight[-1, 0, 0, number])
        if group.biology.maturity is not None and group.biology.sex != "male":
            mature = group.mature(run.values, length)[-1]
            if keys is not None and group.biology.matures_by_length:
                mature = keys[season, step] @ mature
            add("Share mature", mature * group.spawns[0])
        add("Natural mortality (per year)", run.schedule.natural[-1, 0, number])
    return found


def numbers_chart(numbers: pd.DataFrame, unit: str) -> Chart:
    """Numbers by year (rows) and age (columns) as circles, and the mean age."""
    years, ages = numbers.index.to_numpy(float), numbers.columns.to_numpy(float)
    values = numbers.to_numpy().clip(0)
    year, age = np.meshgrid(years, ages, indexing="ij")
    largest = float(np.clip(min(820 / len(years), 330 / len(ages)) * 1.1, 4, 12))
    radius = largest * np.sqrt(values / values.max())
    seen = radius > 0.25
    marks: list[Mark] = [
        Points(year[seen], age[seen], BLUE, radius=radius[seen], opacity=0.3),
        Line(years, values @ ages / values.sum(1), RED, "Mean age"),
    ]
    caption = (
        "At the start of the year, at the modes. A circle's area shows the number; the largest is "
        f"{values.max():,.0f} {unit}. The oldest age is a plus group."
    )
    return Chart("Numbers at age", caption, [Panel(marks)], "Year", "Age (years)", from_zero=False)


def numbers_at_age(fit: "AssessmentFit") -> pd.DataFrame:
    """The numbers on 1 January, over all areas and groups."""
    numbers = stock_record(fit).estimate.apply(
        lambda module: module.run().seasons.numbers[:, 0].sum((1, 2)).numpy(force=True)
    )
    return pd.DataFrame(numbers, index=list(fit.model.years), columns=list(fit.model.ages))
