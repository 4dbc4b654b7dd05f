"""Fit the reference models with errors, by Stock Synthesis and by torchassess, side by side.

Both start from the control file's values, in a copy of the folder that has no .par file, and both
write their reports.
"""

import json
import re
import shutil
import statistics
import tempfile
from pathlib import Path

from _harness import TORCHASSESS, find_peer, hardware, make_parser, markdown_table, measure

HEADER = (
    "Model",
    "Stock Synthesis, s",
    "torchassess, s",
    "Ratio",
    "Ratio of CPU time",
    "Peak GB",
    "Objective less theirs",
    "Checks",
)


def compare(source: Path, executable: Path) -> tuple[float, list[object]]:
    """Return the ratio of wall times, and a row of the table."""
    with tempfile.TemporaryDirectory() as temporary:
        theirs, ours, out = (Path(temporary) / name for name in ("theirs", "ours", "out"))
        for folder in (theirs, ours):
            folder.mkdir()
            for path in source.iterdir():
                if path.suffix not in (".par", ".sso", ".gz"):
                    shutil.copyfile(path, folder / path.name)
        peer = measure([executable, "-nox"], cwd=theirs)
        own = measure([*TORCHASSESS, "assess", ours, "--out", out], accept=(0, 3))
        target = re.search(r"Objective function value = (\S+)", (theirs / "ss3.par").read_text())
        assert target is not None
        gap = json.loads((out / "fit.json").read_text())["nll"] - float(target[1])
    ratio = peer.wall_seconds / own.wall_seconds
    return ratio, [
        f"`{source.name}`",
        f"{peer.wall_seconds:.1f}",
        f"{own.wall_seconds:.1f}",
        f"{ratio:.1f}",
        f"{peer.cpu_seconds / own.cpu_seconds:.1f}",
        f"{own.peak_gb:.2f}",
        f"{gap:+.4f}",
        "failed" if own.status else "passed",
    ]


def main() -> None:
    """Run the models that are named, or all."""
    parser = make_parser(__doc__, peer="ss3")
    parser.add_argument("models", nargs="*", help="folders under reference/ss3 (default: all)")
    arguments = parser.parse_args()
    executable, root = find_peer(arguments.ss3), arguments.shared / "reference" / "ss3"
    names = arguments.models or sorted(path.name for path in root.iterdir() if path.is_dir())
    results = []
    for name in names:
        results.append(compare(root / name, executable))
        print(*results[-1][1], flush=True)
    print(markdown_table(HEADER, (row for _, row in results)))
    print(f"Median ratio {statistics.median(ratio for ratio, _ in results):.1f}; {hardware()}.")


if __name__ == "__main__":
    main()
