"""``torchassess batch``."""

import itertools
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from torchassess._errors import InputError
from torchassess.cli._app import FAILED_CHECKS

_INTERRUPTED = 130


def command(
    jobs: Annotated[Path, typer.Argument(help="A TOML file of jobs.")],
    out: Annotated[
        Path | None, Option(help="The folder for the results; by default the file's.")
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, help="Start a Dask cluster of this many workers here.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")
    ] = None,
    device: Annotated[
        str | None, Option(help="cpu, cuda, cuda:1, … for jobs that name none.")
    ] = None,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Run many commands, in turn or on a Dask cluster. Run it again to resume."""
    from torchassess._device import resolve_device
    from torchassess.batch import SUMMARY, JobOutcome, Task, cluster, read_jobs, run_tasks, sum_up
    from torchassess.cli._job_arguments import job_arguments
    from torchassess.io import check_writable
    from torchassess.report import compare_jobs

    file = read_jobs(jobs.expanduser())
    if (out := out or file.out) is None:
        raise InputError(f'Give --out, or put a line out = "results" at the top of {jobs.name}.')
    out = out.expanduser().absolute()
    tasks = [
        Task(job.name, job_arguments(job, device, jobs.name), job.needs, file.folder, out)
        for job in file.jobs
    ]
    check_writable(out)
    if scheduler is None:  # Other machines have devices of their own.
        resolve_device(device)
    count = itertools.count(1)

    def show(outcome: JobOutcome) -> None:
        timing = "earlier" if outcome.reused else f"{outcome.seconds:.1f} s"
        line = f"[{next(count)}/{len(tasks)}] {outcome.name}: {outcome.status} ({timing})"
        if not quiet or outcome.status != "done":
            typer.echo(f"{line} {outcome.message}".rstrip(), err=True)

    try:
        with cluster(workers, scheduler) as client:
            out.mkdir(parents=True, exist_ok=True)
            outcomes = run_tasks(tasks, client, show)
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command resumes, and keeps the finished jobs.", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    statuses = sum_up(out, outcomes, file.wholes)["status"]
    counts = ", ".join(f"{status}: {n}" for status, n in statuses.value_counts().items())
    typer.echo(f"Jobs {counts}.\nThe results are in {out}, and listed in {SUMMARY}.")
    finished = [name for name, each in outcomes.items() if each.status in ("done", "failed checks")]
    for folder in compare_jobs(out, finished):
        typer.echo(f"The runs are compared in {folder / 'report.html'}")
    if (statuses != "done").any():
        raise typer.Exit(FAILED_CHECKS)
