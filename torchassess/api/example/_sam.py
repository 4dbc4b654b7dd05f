"""The example stock as a working group that uses SAM would hold it: Lowestoft tables.

It has the true stock's recruits and trend in fishing, with random survival and selectivity added.
Like that stock, it shares no code with the model that fits it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from torchassess.api.example import _stock as true_stock

_YEARS, _AGES = true_stock.YEARS, true_stock.AGES[:6]
# The last age is a plus group, which weighs about as much as a fish a year older.
_WEIGHT = true_stock.WEIGHT[[0, 1, 2, 3, 4, 6]]
_MATURITY = true_stock.MATURITY[:6]
_SELECTIVITY = np.array([0.1, 0.3, 0.6, 0.9, 1.0])
_SD_OF_F, _SD_OF_SURVIVAL, _SD_OF_CATCH = 0.06, 0.12, 0.15
# Each survey's time of year, first year, ages, catchability and log SD.
_SURVEYS = {"Spring": (0.15, 1998, 5, 0.002, 0.25), "Autumn": (0.75, 2004, 4, 0.005, 0.3)}
_CONFIGURATION = """\
# A row is a fleet, and a column an age. Equal keys share a parameter, and -1 is none.
$minAge
1
$maxAge
6
$maxAgePlusGroup
1 0 0
$keyLogFsta
 0  1  2  3  4  4
-1 -1 -1 -1 -1 -1
-1 -1 -1 -1 -1 -1
$corFlag
2
$keyLogFpar
-1 -1 -1 -1 -1 -1
 0  1  1  1  1 -1
 2  3  3  3 -1 -1
$fbarRange
3 5
"""


def write_sam_folder(folder: Path, recruits: np.ndarray, rng: np.random.Generator) -> None:
    """Fill a new folder. The catches and the autumn survey end a year before the spring one."""
    numbers, fishing = _states(recruits, rng)
    total = fishing + true_stock.NATURAL_MORTALITY
    caught = numbers * fishing / total * -np.expm1(-total)
    caught *= rng.lognormal(0, _SD_OF_CATCH, caught.shape)
    files = {
        "cn.dat": _table("Catch in thousands", _YEARS[-2], 1, caught[:-1].round()),
        "nm.dat": _table("Natural mortality", _YEARS[-1], 3, [[true_stock.NATURAL_MORTALITY]]),
        "mo.dat": _table("Share mature", _YEARS[-1], 2, [_MATURITY]),
        "sw.dat": _table("Weight in the stock, kg", _YEARS[-1], 2, [_WEIGHT]),
        "cw.dat": _table("Weight in the catch, kg", _YEARS[-2], 2, [(1.1 * _WEIGHT).round(3)]),
        "pf.dat": _table("Share of F before spawning", _YEARS[-1], 3, [[0]]),
        "pm.dat": _table("Share of M before spawning", _YEARS[-1], 3, [[0]]),
        "survey.dat": f"Simulated surveys\n{100 + len(_SURVEYS)}\n",
        "model.cfg": _CONFIGURATION,
    }
    for name, (time, first, ages, catchability, sd) in _SURVEYS.items():
        last = _YEARS[-1] - (time > 0.5)
        seen = (numbers * np.exp(-time * total))[(first <= _YEARS) & (last >= _YEARS), :ages]
        index = catchability * np.r_[0.4, [1.0] * (ages - 1)] * seen
        index *= rng.lognormal(0, sd, seen.shape)
        rows = _rows(np.c_[np.ones(len(seen)), index.round(3)])
        files["survey.dat"] += f"{name}\n{first} {last}\n1 1 {time} {time}\n1 {ages}\n{rows}"
    truth = {"year": _YEARS, "spawning_biomass": numbers @ (_WEIGHT * _MATURITY)}
    truth |= {"recruitment": numbers[:, 0], "fishing_mortality": fishing[:, 2:5].mean(1)}
    files["truth.csv"] = pd.DataFrame(truth).round(4).to_csv(index=False, lineterminator="\n")
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")


def _states(recruits: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    drift = rng.normal(0, _SD_OF_F, (len(_YEARS), len(_SELECTIVITY))).cumsum(0)
    fishing = (true_stock.FISHING[:, None] * _SELECTIVITY * np.exp(drift))[:, [0, 1, 2, 3, 4, 4]]
    numbers = np.empty(fishing.shape)
    numbers[0] = recruits.mean() * np.exp(-true_stock.NATURAL_MORTALITY * (_AGES - 1))
    numbers[0, -1] /= -np.expm1(-true_stock.NATURAL_MORTALITY)
    numbers[:, 0] = recruits
    for year in range(len(_YEARS) - 1):
        left = numbers[year] * np.exp(-fishing[year] - true_stock.NATURAL_MORTALITY)
        luck = rng.lognormal(0, _SD_OF_SURVIVAL, len(_AGES) - 1)
        numbers[year + 1, 1:] = np.r_[left[:-2], left[-2:].sum()] * luck
    return numbers, fishing


def _table(title: str, last_year: int, layout: int, rows: object) -> str:
    head = f"{title}\n1 2\n{_YEARS[0]} {last_year}\n{_AGES[0]} {_AGES[-1]}\n{layout}\n"
    return head + _rows(np.asarray(rows))


def _rows(values: np.ndarray) -> str:
    return "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in values)
