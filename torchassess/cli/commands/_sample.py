"""``torchassess sample``."""

import shutil
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from torchassess._errors import InputError
from torchassess.cli._app import FAILED_CHECKS
from torchassess.cli._progress import progress_lines

if TYPE_CHECKING:
    from torchassess.inference import SamplingProgress

_UNFINISHED = "checkpoint.npz"
_INTERRUPTED = 130


def command(
    fit_dir: Annotated[Path, typer.Argument(help="The --out folder of index or assess.")],
    out: Annotated[Path, Option(help="The folder for the results; it may be the fit's own.")],
    random_only: Annotated[
        bool, Option("--random-only", help="Hold the fixed effects at their estimates.")
    ] = False,
    chains: Annotated[int, Option(help="Chains, all run as one batch.")] = 8,
    draws: Annotated[int, Option(help="Draws to keep from each chain.")] = 1000,
    warmup: Annotated[int, Option(help="Transitions that first tune the sampler.")] = 300,
    seed: Annotated[int, Option(help="The same seed repeats a run.")] = 0,
    target_acceptance: Annotated[
        float | None, Option(help="Nearer to 1 is slower, with fewer divergences.")
    ] = None,
    extend: Annotated[
        bool, Option("--extend", help="Carry the finished run in --out on to more draws.")
    ] = False,
    device: Annotated[str | None, Option(help="cpu, cuda or cuda:N.")] = None,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Draw from a fit's posterior by HMC. Run it again to resume an interrupted run."""
    from torchassess.api import load, write_posterior
    from torchassess.inference import Options, Sampler
    from torchassess.io import CHAINS, check_writable, output_folder
    from torchassess.report import add_report

    started, out = time.perf_counter(), out.expanduser()
    checkpoint = out / _UNFINISHED
    options = Options(chains=chains, draws=draws, warmup=warmup, seed=seed, checkpoint=checkpoint)
    if target_acceptance is not None:
        options["target_acceptance"] = target_acceptance
    Sampler(**options)
    in_place = out.resolve() == fit_dir.expanduser().resolve()
    check_writable(out, None if in_place else "posterior")
    fit = load(fit_dir, device=device)
    if not hasattr(fit, "sample"):
        raise InputError(f"{fit_dir} holds a posterior alone. Give the folder of its fit.")
    reopened = extend and not checkpoint.exists()
    if reopened:
        if not (out / CHAINS).is_file():
            raise InputError(f"{out} holds no finished run to extend. Leave out --extend.")
        shutil.copyfile(out / CHAINS, checkpoint)

    try:
        with progress_lines(quiet=quiet) as show:
            show("Resuming from the checkpoint" if checkpoint.exists() else "Preparing the sampler")
            options["progress"] = lambda progress: show(_describe(progress))
            posterior = fit.sample(random_only=random_only, **options)
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command resumes from the last checkpoint.", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    except InputError:
        if reopened:
            checkpoint.unlink()
        raise

    settings = {"random_only": random_only, "seed": seed, "warmup": warmup}
    with output_folder(out, kind="posterior", update=in_place) as folder:
        facts = settings | {"seconds": time.perf_counter() - started}
        shown = write_posterior(folder, fit, posterior, facts, in_place=in_place)
        shutil.copyfile(checkpoint, folder / CHAINS)
        if report:
            add_report(folder, fit, posterior=posterior)
    checkpoint.unlink()
    table = shown.to_string(index=False, float_format="{:.5g}".format)
    typer.echo(f"{table}\n{posterior.check()}\nThe results are in {out}.")
    if not posterior.check().ok:
        raise typer.Exit(FAILED_CHECKS)


def _describe(progress: "SamplingProgress") -> str:
    stage = "warming up" if progress.warming_up else f"{progress.divergences} divergent"
    return (
        f"Transition {progress.iteration} of {progress.total}: {stage}, "
        f"step size {progress.step_size:.3f}"
    )
