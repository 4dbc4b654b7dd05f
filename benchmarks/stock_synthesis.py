"""Fit the reference models with errors, by Stock Synthesis and by torchassess, side by side.

Both start from the control file's values, run the forecast and write their reports. With --cap,
Stock Synthesis is stopped at that multiple of our CPU time, and the ratio is then a lower bound.
"""

import json
import math
import re
import statistics
import tempfile
from pathlib import Path

from _harness import TORCHASSESS, find_peer, hardware, make_parser, markdown_table, measure
from stock_synthesis_published import OUT_OF_TIME, copy_to_start_from_control_file

HEADER = (
    "Model",
    "Stock Synthesis, s",
    "torchassess, s",
    "Ratio",
    "Peak GB",
    "Objective less theirs",
    "Checks",
)


def compare(source: Path, executable: Path, cap: float | None) -> tuple[float, list[str]]:
    """Return the ratio of CPU times, and a row of the table."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, out = Path(temporary, "model"), Path(temporary, "out")
        copy_to_start_from_control_file(source, folder)
        own = measure([*TORCHASSESS, "assess", folder, "--out", out], accept=(0, 3))
        limit = ["prlimit", f"--cpu={math.ceil(cap * own.cpu_seconds)}"] if cap else []
        peer = measure([*limit, executable, "-nox"], cwd=folder, accept=(0, *OUT_OF_TIME))
        bound, gap = "over " * bool(peer.status), "–"
        if not peer.status:
            theirs = re.search(r"function value = (\S+)", (folder / "ss3.par").read_text())
            assert theirs is not None
            gap = f"{json.loads((out / 'fit.json').read_text())['nll'] - float(theirs[1]):+.4f}"
    ratio = peer.cpu_seconds / own.cpu_seconds
    return ratio, [
        f"`{source.name}`",
        f"{bound}{peer.cpu_seconds:.1f}",
        f"{own.cpu_seconds:.1f}",
        f"{bound}{ratio:.1f}",
        f"{own.peak_gb:.2f}",
        gap,
        "failed" if own.status else "passed",
    ]


def main() -> None:
    """Run the models that are named, or all."""
    parser = make_parser(__doc__, peer="ss3")
    parser.add_argument("models", nargs="*", help="folders of the set (default: all)")
    parser.add_argument("--published", action="store_true", help="in place of the test models")
    parser.add_argument("--cap", type=float, help="the most that Stock Synthesis takes over ours")
    arguments = parser.parse_args()
    executable = find_peer(arguments.ss3)
    root = arguments.shared / "reference" / ("ss3-published" if arguments.published else "ss3")
    names = arguments.models or sorted(path.name for path in root.iterdir() if path.is_dir())
    results = []
    for name in names:
        results.append(compare(root / name, executable, arguments.cap))
        print(*results[-1][1], flush=True)
    print(markdown_table(HEADER, (row for _, row in results)))
    print(f"Median ratio {statistics.median(ratio for ratio, _ in results):.1f}; {hardware()}.")


if __name__ == "__main__":
    main()
