"""Time whole commands on equal terms: one core, one thread, start-up included. Linux only."""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

TORCHASSESS = (sys.executable, "-m", "torchassess")
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Measurement:
    """What one command cost, with the processes it waited for."""

    wall_seconds: float
    cpu_seconds: float
    peak_gb: float
    status: int = 0


def measure(
    command: Sequence[object],
    *,
    cwd: Path | None = None,
    accept: Sequence[int] = (0,),
    cores: int = 1,
) -> Measurement:
    """Run ``command`` pinned to some cores; stop with its output if its status is not accepted.

    Linux starts a child's peak memory at its parent's size, so import no torch before calling this.
    """
    chosen = sorted(os.sched_getaffinity(0))[-cores:]
    words = [str(word) for word in command]
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        started = time.perf_counter()
        process = subprocess.Popen(
            words,
            cwd=cwd,
            env={**os.environ, **dict.fromkeys(_THREAD_SETTINGS, str(len(chosen)))},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        )
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in accept:
            output.seek(0)
            sys.exit(f"{' '.join(words)}\nexited {process.returncode}:\n{output.read()[-3000:]}")
    cpu = usage.ru_utime + usage.ru_stime
    return Measurement(wall, cpu, usage.ru_maxrss * 1024 / 1e9, process.returncode)


def make_parser(description: str | None, *, peer: str | None = None) -> argparse.ArgumentParser:
    """A parser with ``--shared`` and, for a peer such as ``ss3``, ``--ss3`` or else ``$SS3``."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--shared",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared",
        help="the folder of real data and peers' results (default: beside the checkout)",
    )
    if peer is not None:
        parser.add_argument(
            f"--{peer.lower()}",
            default=os.environ.get(peer.upper(), peer),
            help=f"the {peer} executable (default: ${peer.upper()}, or on the PATH)",
        )
    return parser


def find_peer(executable: str) -> Path:
    """The peer's absolute path, or stop."""
    found = shutil.which(executable)
    if found is None:
        sys.exit(f"Cannot run {executable!r}. See --help for how to say where it is.")
    return Path(found).absolute()


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table with its first column to the left and the rest to the right."""
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def hardware() -> str:
    """The processor and the number of cores."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":", 1)[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else 'unknown processor'}, {os.cpu_count()} cores"
