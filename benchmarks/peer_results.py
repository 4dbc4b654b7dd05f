"""Write tests/peers/samples: small simulated data sets, and what a peer makes of each.

| Case | Peer |
| assessment | TMB, on this project's template assessment_tmb.cpp |
| state_space | SAM, which is the R package stockassessment |
| index | TMB, on this project's template index_tmb.cpp |

No number in a results.json comes from torchassess. Needs R with those packages and numDeriv, and a
C++ compiler.
"""

from __future__ import annotations

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import find_peer, make_parser
from _tmb_stock import write_stock
from scipy.special import expit

from spatial import Mesh
from torchassess.api import write_example

HERE = Path(__file__).resolve().parent
SAMPLES = HERE.parent / "tests" / "peers" / "samples"
_SIDE, _KNOTS, _YEARS, _HAULS = 100.0, 6, 3, 70


def write_assessment(folder: Path) -> None:
    """Twelve years and six ages, with random recruitment."""
    write_stock(folder, 12, 6)


def write_state_space(folder: Path) -> None:
    """The example's SAM folder."""
    write_example(example := folder.with_name("example"))
    shutil.copytree(example / "sam", folder, ignore=shutil.ignore_patterns("truth.csv"))


def write_index(folder: Path) -> None:
    """Delta-gamma hauls on a square, whose two parts each have a lasting and a yearly field."""
    random = np.random.default_rng(1)
    points = random.uniform(0, _SIDE, (_YEARS * _HAULS, 2)).round(2)
    year = np.arange(_YEARS).repeat(_HAULS)
    near = np.exp(-np.square(points[:, None] - points).sum(-1) / (2 * 22**2))
    covariance = near * (1 + 0.7 * (year[:, None] == year)) + 1e-8 * np.eye(len(year))
    encounter, size = random.multivariate_normal(0 * year, covariance, 2, method="cholesky")
    found = random.random(len(year)) < expit(0.7 + 1.3 * encounter)
    density = found * random.gamma(2, np.exp(3 + 0.6 * size) / 2)
    folder.mkdir()
    hauls = {"year": 2001 + year, "X": points[:, 0], "Y": points[:, 1], "density": density.round(3)}
    pd.DataFrame(hauls).to_csv(folder / "hauls.csv", index=False)
    cells = _lattice(np.arange(10, _SIDE, 20))
    grid = pd.DataFrame(cells, columns=["X", "Y"]).assign(area_km2=400)
    grid.to_csv(folder / "grid.csv", index=False)
    corners = np.arange(_KNOTS**2).reshape(_KNOTS, _KNOTS)[:-1, :-1].reshape(-1, 1, 1)
    triangles = corners + np.array([[0, 1, _KNOTS + 1], [0, _KNOTS + 1, _KNOTS]])
    vertices = _lattice(np.linspace(-5, _SIDE + 5, _KNOTS))
    Mesh(vertices, triangles.reshape(-1, 3)).write(folder / "mesh")


def _lattice(steps: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)


#: What writes each case's data, the R script that fits them, and the peer's package.
CASES = {
    "assessment": (write_assessment, "assessment_tmb", "TMB"),
    "state_space": (write_state_space, "peer_results_sam", "stockassessment"),
    "index": (write_index, "index_tmb", "TMB"),
}


def peer_results(rscript: Path, case: str, folder: Path, libraries: Path) -> dict:
    """Fit the data in `folder`, and keep each series' first, middle and last year."""
    _, script, package = CASES[case]

    def run(*words: object, cwd: Path = folder) -> str:
        command = [str(word) for word in (rscript, *words)]
        return subprocess.run(
            command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    if (template := HERE / f"{script}.cpp").exists():
        if not (libraries / f"{script}.so").exists():
            shutil.copy(template, libraries)
            run(HERE / f"{script}.R", "compile", "-O0", cwd=libraries)
        shutil.copy(libraries / f"{script}.so", folder)
    run(HERE / f"{script}.R", "exact")
    derived = pd.read_csv(folder / "tmb_derived.csv")
    groups = derived.groupby("quantity")
    derived.insert(1, "row", row := groups.cumcount())
    last = groups["plugin"].transform("size") - 1
    kept = derived[(row == 0) | (row == last // 2) | (row == last)]
    version = run("-e", f"cat(format(packageVersion('{package}')))")
    return {
        "peer": f"{package} {version}, by {script}.R",
        "nll": pd.read_csv(folder / "tmb_fit.csv")["nll"][0],
        "derived": kept.to_dict("records"),
    }


def main() -> None:
    parser = make_parser(__doc__, peer="Rscript")
    parser.add_argument("--case", action="append", choices=CASES, help="by default, all")
    parser.add_argument("--libraries", type=Path, help="keep the compiled templates here")
    arguments = parser.parse_args()
    rscript = find_peer(arguments.rscript)
    for case in arguments.case or CASES:
        with tempfile.TemporaryDirectory() as name:
            data, work = Path(name, "data"), Path(name, "work")
            CASES[case][0](data)
            shutil.copytree(data, work)
            results = peer_results(rscript, case, work, arguments.libraries or Path(name))
            (data / "results.json").write_text(
                json.dumps(results, indent=1, allow_nan=False) + "\n"
            )
            shutil.rmtree(SAMPLES / case, ignore_errors=True)
            for_peer = shutil.ignore_patterns(".*", "biology.csv", "start.csv")
            shutil.copytree(data, SAMPLES / case, ignore=for_peer)


if __name__ == "__main__":
    main()
