"""Two commands side by side with nothing set, over the same with ``OMP_NUM_THREADS=1``."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

COMMANDS = {
    "index": ["index", "hauls.csv", "--grid", "grid.csv", "--effort", "swept", "--knots", "300"],
    "assess": ["assess", "stock.toml"],
}
COMMANDS["index"] += ["--formula", "catch ~ 0 + factor(year)", "--spatiotemporal", "ar1"]
PLAIN = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
REPEATS = 3


def side_by_side(words, folder, environment):
    started = time.perf_counter()
    options = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL}
    command = [sys.executable, "-m", "torchassess", *words, "--quiet", "--out"]
    runs = [subprocess.Popen([*command, words[0] + side], **options) for side in "12"]
    if any(run.wait() for run in runs):
        sys.exit(f"{words[0]} failed")
    return time.perf_counter() - started


def main():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "torchassess", "example", folder], check=True)
        for name, words in COMMANDS.items():
            ways = PLAIN | {"OMP_NUM_THREADS": "1"}, PLAIN
            pairs = [[side_by_side(words, folder, way) for way in ways] for _ in range(REPEATS)]
            one, plain = map(statistics.median, zip(*pairs, strict=True))
            print(f"{name}: {plain:.1f} s unset, {one:.1f} s on one thread: {plain / one:.2f}")


if __name__ == "__main__":
    main()
