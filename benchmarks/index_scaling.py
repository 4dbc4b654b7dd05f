"""How the time and memory of `torchassess index` grow, on the eastern Bering Sea pollock survey.

`growth` changes one of hauls, cells, years and knots at a time. `full_grid` is the reference case
pollock_iid on all 38,284 cells. `largest` is Poisson-link with AR1 fields and anisotropy, on all
33 years, 750 knots and the full grid.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
from _harness import hardware, make_parser, markdown_table, measure
from _surveys import Case, largest_case, read_survey, reference_case, thin_grid

import spatial

Runs = Iterator[tuple[str, Case]]
HEADER = ("Run", "Hauls", "Cells", "Years", "Vertices", "Seconds", "CPU seconds", "Peak GB")


def growth(shared: Path) -> Runs:
    hauls, grid = read_survey(shared, "pollock")
    base = replace(reference_case(shared, "pollock_iid"), mesh=200)
    yield "base", base
    yield "a tenth of the hauls", replace(base, hauls=hauls.sample(frac=0.1, random_state=1))
    yield "a tenth of the cells", replace(base, grid=thin_grid(grid, 100))
    yield "ten times the cells", replace(base, grid=grid)
    for spatiotemporal in ("iid", "ar1"):
        model = replace(base, spatiotemporal=spatiotemporal)
        for years in (8, 16, 33):
            recent = hauls[hauls["year"] > hauls["year"].max() - years]
            yield f"years, {spatiotemporal}", replace(model, hauls=recent)
    for knots in (100, 400, 750):
        yield "knots", replace(base, mesh=knots)


def full_grid(shared: Path) -> Runs:
    grid = read_survey(shared, "pollock")[1]
    yield "full grid", replace(reference_case(shared, "pollock_iid"), grid=grid)


def largest(shared: Path) -> Runs:
    yield "largest", largest_case(shared)


def run(label: str, case: Case, cores: int) -> str:
    """Measure one command, and return its row of the table."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        case.write(folder)
        cost = measure(case.command(folder), accept=(0, 3), cores=cores)
        vertices = len(spatial.Mesh.read(folder / "out" / "mesh").vertices)
    counts = (len(case.hauls), len(case.grid), pd.unique(case.hauls["year"]).size, vertices)
    cells = [
        label + (" (failed a check)" if cost.status else ""),
        *(f"{count:,}" for count in counts),
        *(f"{cost.wall_seconds:.1f}", f"{cost.cpu_seconds:.1f}", f"{cost.peak_gb:.2f}"),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    sets = {runs.__name__: runs for runs in (growth, full_grid, largest)}
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=sets)
    parser.add_argument("--cores", type=int, default=1, help="how many each command may use")
    options = parser.parse_args()
    print(f"{hardware()}\n\n{markdown_table(HEADER, [])}", flush=True)
    for name in [options.only] if options.only else sets:
        for label, case in sets[name](options.shared):
            print(run(label, case, options.cores), flush=True)


if __name__ == "__main__":
    main()
