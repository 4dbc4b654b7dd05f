"""Time a retrospective and a profile of R0, beside fitting each of their models from scratch.

From scratch means from the control file's values, through its phases. Neither side finds errors.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from _harness import hardware, make_parser, markdown_table

from torchassess import Assessment
from torchassess.assessment import Context, StockModel, edit
from torchassess.assessment.parts._truncate import truncate

HEADER = ("Job", "Fits", "From scratch, s", "From the fit, s", "Ratio", "Largest difference")
SCALE = "recruitment.log_r0"


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """A job's result, and its CPU seconds."""
    started = time.process_time()
    return job(), time.process_time() - started


def compare(stock: Assessment, arguments: argparse.Namespace) -> list[list[object]]:
    """The rows of the table. The difference is that of the last year's spawning biomass."""
    fit, start = stock.fit("penalized"), stock.model
    values = fit.model.recruitment.log_r0.value + np.linspace(-0.5, 0.5, arguments.points)

    def from_scratch(models: list[StockModel]) -> np.ndarray:
        estimates = [fit.method.fit(model, Context()) for model in models]
        return np.array([estimate.plugin["spawning_biomass"][-1] for estimate in estimates])

    def peels() -> Any:
        return fit.retrospective(arguments.peels).table.query("peel > 0").groupby("peel").tail(1)

    jobs = {
        "Retrospective": (
            peels,
            [truncate(start, start.last_year - 1 - peel) for peel in range(arguments.peels)],
        ),
        "Profile": (
            lambda: fit.profile(SCALE, values.tolist()),
            [edit(start, {f"{SCALE}.value": one, f"{SCALE}.fixed": True}) for one in values],
        ),
    }
    figures = {}
    for name, (job, models) in jobs.items():
        table, warm = timed(job)
        biomass, cold = timed(lambda models=models: from_scratch(models))
        assert table["converged"].all()
        gap = np.abs(table["spawning_biomass"].to_numpy() / biomass - 1).max()
        figures[name] = np.array([len(models), cold, warm, gap])
    both = np.array(list(figures.values()))
    figures["Both"] = np.append(both[:, :3].sum(0), both[:, 3].max())
    return [
        [name, int(count), f"{cold:.1f}", f"{warm:.1f}", f"{cold / warm:.1f}", f"{gap:.0e}"]
        for name, (count, cold, warm, gap) in figures.items()
    ]


def main() -> None:
    """Run one model."""
    parser = make_parser(__doc__)
    parser.add_argument("model", nargs="?", default="ss3/Hake_2018", help="under reference/")
    parser.add_argument("--peels", type=int, default=5)
    parser.add_argument("--points", type=int, default=10)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    stock = Assessment.from_file(arguments.shared / "reference" / arguments.model)
    print(markdown_table(HEADER, compare(stock, arguments)))
    print(hardware())


if __name__ == "__main__":
    main()
