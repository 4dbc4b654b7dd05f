"""``torchassess batch`` on a real Dask cluster, on this machine's loopback address."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pandas as pd
import pytest
from typer.testing import CliRunner

import torchassess as ta
from tests.batch.stocks import design, simulated
from torchassess.batch import _spread
from torchassess.cli._app import build_app

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="kills processes by signal")

SELF_TEST = """
[[job]]
name = "test"
command = "simulate"
model = "truth/stock.toml"
method = "penalized"
replicates = 3
"""
WITH_A_BAD_JOB = """
[[job]]
name = "good"
command = "assess"
model = "stock/stock.toml"
method = "penalized"
report = false

[[job]]
name = "bad"
command = "assess"
model = "absent.toml"

[[job]]
name = "after bad"
command = "sample"
fit_dir = "{out}/bad"
"""


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def batch(folder, *options):
    words = ["batch", str(folder / "jobs.toml"), "--out", str(folder / "out"), *options]
    return CliRunner().invoke(build_app(), words)


def statuses(folder):
    return pd.read_csv(folder / "out/jobs.csv", index_col="name")


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_killed_worker_loses_nothing_and_a_bad_job_stops_no_other(tmp_path):
    (stock,) = simulated(1, years=5, ages=4)
    stock.write(tmp_path / "stock")
    (tmp_path / "jobs.toml").write_text(WITH_A_BAD_JOB)
    with _spread.cluster(2, None) as client, ThreadPoolExecutor(1) as thread:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [s for p in (psutil.Process(), *workers) for s in p.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

        def kill_the_good_job_s_worker():
            for worker in workers:
                for child in worker.children():
                    with suppress(psutil.NoSuchProcess):
                        if "stock/stock.toml" in child.cmdline():
                            worker.kill()
                            return child
            return None

        killer = thread.submit(wait_for, kill_the_good_job_s_worker)
        result = batch(tmp_path, "--scheduler", client.scheduler.address)
        orphan = killer.result()
    assert result.exit_code == 3, result.output
    table = statuses(tmp_path)
    assert table["status"].to_dict() == {"good": "done", "bad": "error", "after bad": "skipped"}
    assert "absent.toml" in table["message"]["bad"] and is_gone(orphan)
    assert ta.load(tmp_path / "out/good").nll == pytest.approx(stock.fit("penalized").nll)
    assert {path.name for path in (tmp_path / "out").iterdir() if path.is_dir()} == {"good"}


def test_a_killed_run_resumes_to_the_results_of_an_unsplit_one(tmp_path):
    design(years=5, ages=4).write(tmp_path / "truth")
    (tmp_path / "jobs.toml").write_text(SELF_TEST + "split = 2")
    out = tmp_path / "out"
    command = [sys.executable, "-m", "torchassess", "batch", "jobs.toml", "--out", "out"]
    with subprocess.Popen([*command, "--workers", "1"], cwd=tmp_path, process_group=0) as run:
        try:
            wait_for(lambda: run.poll() is not None or len(list(out.glob("*.log"))) == 2)
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    (finished,) = [path for path in out.glob("test.*") if path.is_dir()]
    written = {path.name: path.stat().st_mtime_ns for path in finished.iterdir()}
    assert {"job.json", "fits.csv", "timeseries.csv"} <= set(written)

    assert batch(tmp_path, "--workers", "2").exit_code == 0
    assert statuses(tmp_path).query("reused").index.tolist() == [finished.name]
    assert written == {path.name: path.stat().st_mtime_ns for path in finished.iterdir()}
    assert not list(out.glob(".torchassess-*/"))
    in_parts = pd.read_csv(out / "test/timeseries.csv")

    (tmp_path / "jobs.toml").write_text(SELF_TEST)
    assert batch(tmp_path).exit_code == 0 and not statuses(tmp_path)["reused"].any()
    assert in_parts["replicate"].unique().tolist() == [0, 1, 2]
    pd.testing.assert_frame_equal(pd.read_csv(out / "test/timeseries.csv"), in_parts, rtol=1e-8)


def test_a_scheduler_that_has_gone_is_a_clear_error(tmp_path, monkeypatch):
    (tmp_path / "jobs.toml").write_text(SELF_TEST)
    monkeypatch.setattr(_spread, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:  # The port is ours, and nothing listens on it.
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        absent = batch(tmp_path, "--scheduler", address)
        both = batch(tmp_path, "--scheduler", address, "--workers", "1")
    assert absent.exit_code == 2 and "No Dask scheduler answers" in absent.output
    assert both.exit_code == 2 and "not both" in both.output
    assert not (tmp_path / "out").exists()
