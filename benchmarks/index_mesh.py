"""How the Pacific cod index moves with the mesh, beside sdmTMB's on its own 255 vertices."""

from __future__ import annotations

import numpy as np
import pandas as pd
from _harness import make_parser, markdown_table
from _surveys import reference_case

import torchassess as ta

HEADER = ("Knots", "Vertices", "Index over sdmTMB's", "Worst year, in SE", "Warns of the mesh")


def main() -> None:
    shared = make_parser(__doc__).parse_args().shared
    case = reference_case(shared, "pcod_delta_gamma")
    peer = pd.read_csv(case.mesh / "index.csv")
    rows = []
    for knots in (50, 100, 200, None, 400, 800):
        model = ta.IndexModel(
            case.formula,
            case.hauls,
            lonlat=("lon", "lat"),
            grid=case.grid,
            knots=knots,
            knots_on="hauls",
        )
        index = model.fit().index()
        ratio = index["estimate"] / peer["estimate"]
        worst = (np.log(ratio) / peer["plugin_log_se"]).abs().max()
        warns = any(finding.name == "mesh" for finding in index.check().findings)
        span = f"{ratio.min():.2f}–{ratio.max():.2f}"
        rows.append(
            [
                knots or "default",
                len(model.mesh.vertices),
                span,
                f"{worst:.2f}",
                "yes" if warns else "no",
            ]
        )
    print(markdown_table(HEADER, rows))


if __name__ == "__main__":
    main()
