"""Run tasks one after another, or on a Dask cluster, and sum up how they ended."""

import hashlib
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.batch._task import JobOutcome, Task, run_task
from torchassess.io import output_folder, read_csv, write_csv

SUMMARY = "jobs.csv"
_CONNECT_SECONDS = 30
_ANY_GPU = "--device=cuda"


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A Dask client of a new local cluster or of a scheduler; None if neither is asked for."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("This needs Dask: pip install 'torchassess[cluster]'.") from None
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            # Even with no dashboard, Dask serves health pages; this keeps them to this machine.
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.ERROR,
            )
            address = stack.enter_context(local)
        try:
            client = Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {quoted(scheduler)}: {error}. Give the address that "
                "the scheduler printed, as in tcp://HOST:8786."
            ) from error
        yield stack.enter_context(client)


def run_tasks(
    tasks: Sequence[Task], client: Any, progress: Callable[[JobOutcome], None]
) -> dict[str, JobOutcome]:
    """Run each task once those that it needs are done, and skip it if one of them is not."""
    by_name, outcomes = {task.name: task for task in tasks}, dict[str, JobOutcome]()
    order = TopologicalSorter({task.name: task.needs for task in tasks})
    order.prepare()
    runner = _Here() if client is None else _OnDask(client)

    def finish(outcome: JobOutcome) -> None:
        outcomes[outcome.name] = outcome
        order.done(outcome.name)
        progress(outcome)

    while order.is_active():
        ready = [by_name[name] for name in order.get_ready()]
        for task in ready:
            if unmet := [need for need in task.needs if outcomes[need].status != "done"]:
                finish(JobOutcome(task.name, "skipped", message=f"It needs {quoted(unmet[0])}."))
            else:
                runner.submit(task)
        if not ready:
            finish(runner.wait())
    return {name: outcomes[name] for name in by_name}


class _Here:
    """Runs the tasks from this process, in turn."""

    def __init__(self) -> None:
        self._waiting: list[Task] = []

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def wait(self) -> JobOutcome:
        return run_task(self._waiting.pop(0))


class _OnDask:
    """Hands the tasks to a cluster, which gives those of a lost worker to another."""

    def __init__(self, client: Any) -> None:
        from distributed import as_completed

        self._client, self._names = client, dict[str, str]()
        self._futures = as_completed(loop=client.loop)

    def submit(self, task: Task) -> None:
        # By this key, a resumed run takes over a task that the last one left running.
        key = f"job-{hashlib.sha256(repr(task).encode()).hexdigest()[:32]}"
        self._names[key] = task.name
        self._futures.add(self._client.submit(_run_on_worker, task, key=key))

    def wait(self) -> JobOutcome:
        future = next(self._futures)
        try:
            return future.result()
        except Exception as error:  # Such as a job on which one worker after another has died.
            message = f"The cluster could not run it. {type(error).__name__}: {error}"
            return JobOutcome(self._names[future.key], "error", message=message)


def _run_on_worker(task: Task) -> JobOutcome:
    """Run a task. One that asks for any GPU gets the one that is this worker's."""
    if _ANY_GPU in task.arguments:
        import torch
        from distributed import get_client, get_worker

        workers = get_client().nthreads()
        own = f"{_ANY_GPU}:{_gpu_of(get_worker().address, workers, torch.cuda.device_count())}"
        task = replace(task, arguments=tuple(own if a == _ANY_GPU else a for a in task.arguments))
    return run_task(task)


def _gpu_of(worker: str, workers: Iterable[str], gpus: int) -> int:
    """Deal a machine's GPUs out to its workers, in the order of their addresses."""
    host = worker.rpartition(":")[0]
    neighbours = sorted({worker, *(each for each in workers if each.rpartition(":")[0] == host)})
    return neighbours.index(worker) % max(gpus, 1)


def sum_up(
    out: Path, outcomes: Mapping[str, JobOutcome], wholes: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    """Join the tables of each split job, write the summary, and clear what killed jobs left."""
    for name, parts in wholes.items():
        complete = all(outcomes[part].status in ("done", "failed checks") for part in parts)
        if complete or (out / name).exists():  # An earlier whole must not pass for this one.
            with output_folder(out / name, kind="simulation") as folder:
                for path in (out / parts[0]).glob("*.csv") if complete else ():
                    tables = [read_csv(out / part / path.name) for part in parts]
                    write_csv(pd.concat(tables), folder / path.name)
    table = pd.DataFrame([asdict(outcome) for outcome in outcomes.values()])
    with output_folder(out, kind="batch") as folder:
        write_csv(table, folder / SUMMARY)
    for folder in (out, *(out / name for name in outcomes)):
        for staging in folder.glob(".torchassess-" + "[0-9a-f]" * 12):
            shutil.rmtree(staging, ignore_errors=True)
    return table
