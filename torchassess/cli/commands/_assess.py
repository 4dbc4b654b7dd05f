"""``torchassess assess``."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from torchassess._errors import FitWarning, InputError
from torchassess.cli._app import FAILED_CHECKS
from torchassess.cli._progress import progress_lines
from torchassess.cli._state_space import StateSpaceRequests

if TYPE_CHECKING:
    from torchassess.api import Assessment, AssessmentFit

_Text = str | None
_METHOD_OF = {"bias": "penalized", "sigma": "penalized", "draws": "importance"}
_MOST_PROFILE_POINTS = 200


def command(
    model: Annotated[
        Path, typer.Argument(help="A TOML model file, or a Stock Synthesis or SAM folder.")
    ],
    out: Annotated[Path, Option(help="The folder for the results; it is a saved fit.")],
    method: Annotated[
        _Text, Option(help="laplace, penalized, full or importance; by default the model's.")
    ] = None,
    no_fit: Annotated[
        bool, Option("--no-fit", help="Evaluate at the given values (a .par file's, if any).")
    ] = False,
    index: Annotated[
        list[str] | None, Option(metavar="FLEET=DIR", help="Give a fleet a saved index.")
    ] = None,
    compositions: Annotated[
        list[str] | None,
        Option(metavar="FLEET=DIR", help="Give a fleet the ages or lengths of a --category index."),
    ] = None,
    composition_kind: Annotated[
        _Text, Option(help="ages or lengths, if the category's name does not say.")
    ] = None,
    absolute: Annotated[
        bool | None, Option("--absolute/--relative", help="Fix those indices' q at 1, or free it.")
    ] = None,
    q_prior: Annotated[
        tuple[float, float] | None, Option(metavar="MEDIAN LOG_SD", help="A prior on their q.")
    ] = None,
    stratum: Annotated[str, Option(help="Their stratum.")] = "total",
    index_years: Annotated[_Text, Option(help="Their years, such as 2003:2019,2021.")] = None,
    estimator: Annotated[
        _Text, Option(help="Their estimator: epsilon, the default, or calibrated.")
    ] = None,
    bias: Annotated[_Text, Option(help="Penalized: given, none, constant, yearly, ramp.")] = None,
    sigma: Annotated[
        _Text,
        Option(
            help="Penalized: given, estimate, spread, spread_and_errors. Laplace: hold, estimate."
        ),
    ] = None,
    draws: Annotated[int | None, Option(help="Importance sampling: the draws.")] = None,
    reweight: Annotated[
        _Text, Option(help="Reweight compositions: francis or mcallister_ianelli.")
    ] = None,
    reweight_indices: Annotated[
        bool, Option("--reweight-indices", help="Raise each index's SD to its RMSE.")
    ] = False,
    forecast: Annotated[
        int, Option(min=0, help="Years to write to forecast.csv, in place of the model's own.")
    ] = 0,
    forecast_f: Annotated[str, Option(help="A number, or recent, msy, spr or target.")] = "recent",
    retrospective: Annotated[int, Option(min=0, help="Peels for retrospective.csv.")] = 0,
    profile: Annotated[
        _Text, Option(metavar="NAME=FROM:TO:POINTS", help="Write profile.csv.")
    ] = None,
    jitter: Annotated[int, Option(min=0, help="Random starts for jitter.csv.")] = 0,
    leave_out: Annotated[
        bool, Option("--leave-out", help="State-space: fit again without each survey.")
    ] = False,
    one_step: Annotated[bool, Option("--one-step", help="Write one-step-ahead residuals.")] = False,
    catch_option: Annotated[
        list[str] | None,
        Option(metavar="BASIS=VALUE", help="State-space: f=0.3, catch=5000 or biomass=9000."),
    ] = None,
    interim: Annotated[
        _Text, Option(metavar="BASIS=VALUE", help="State-space: the f or catch before the options.")
    ] = None,
    limit: Annotated[
        float | None, Option(min=0, help="State-space: give the options' risk of this biomass.")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, help="For jitter, random forecasts and importance sampling.")
    ] = None,
    device: Annotated[str, Option(help="cpu, cuda, cuda:1, …")] = "cpu",
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    quiet: Annotated[bool, Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Fit a stock assessment, and write its time series, parameters and reference points."""
    from torchassess.api import Assessment, StateSpaceAssessment, write_stock_fit
    from torchassess.cli._years import parse_years
    from torchassess.io import check_writable, output_folder, write_csv
    from torchassess.report import REPORT, add_report

    check_writable(out, "assessment")
    stock = Assessment.from_file(model, use_estimates=no_fit)
    if composition_kind and not compositions:
        raise InputError("--composition-kind needs --compositions FLEET=DIR.")
    chooses_rows = index_years or estimator or stratum != "total"
    if not index and (absolute is not None or q_prior or (chooses_rows and not compositions)):
        raise InputError("The options about an index need --index FLEET=DIR.")
    if forecast_f != "recent" and not forecast:
        raise InputError("--forecast-f needs --forecast YEARS.")
    feeding: dict[str, Any] = {"absolute": absolute, "q_prior": q_prior, "stratum": stratum}
    feeding |= {"years": parse_years(index_years), "estimator": estimator}
    stock = _fed(stock, "index", index or [], feeding)
    if compositions and isinstance(stock, StateSpaceAssessment):
        raise InputError("A state-space model takes numbers at age in its own tables.")
    rows = {name: feeding[name] for name in ("stratum", "years", "estimator")}
    stock = _fed(stock, "compositions", compositions or [], rows | {"kind": composition_kind})
    chosen = _method(stock, method, {"bias": bias, "sigma": sigma, "draws": draws}, seed)
    requests = StateSpaceRequests(one_step, leave_out, catch_option, interim, limit)
    if isinstance(stock, StateSpaceAssessment):
        if reweight or reweight_indices:
            raise InputError("A state-space model estimates its variances, and is not reweighted.")
        tasks = requests.tasks(stock.model, forecast, forecast_f, retrospective, jitter, seed or 0)
    else:
        requests.refuse()
        tasks = _tasks(stock, forecast, forecast_f, retrospective, jitter, seed or 0)
        tasks |= _one_step_task(stock, chosen["kind"], seed or 0) if one_step else {}
    tasks |= _profile_task(stock, profile)
    if no_fit and (reweight or reweight_indices or set(tasks) - {"forecast", "one-step residuals"}):
        raise InputError("Reweighting, retrospectives, profiles and jitter need a fit.")
    if reweight not in (None, "francis", "mcallister_ianelli"):
        raise InputError("--reweight takes francis or mcallister_ianelli.")
    if not quiet:
        heading = repr(stock).strip("<>")
        typer.echo("\n".join([heading, *map(str, stock.check().findings)]), err=True)

    with progress_lines(quiet=quiet) as show, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The checks failed", FitWarning)
        if no_fit:
            fit = stock.evaluate(chosen, device=device)
        else:
            fit = stock.fit(chosen, device=device, progress=show)
        if reweight or reweight_indices:
            fit = fit.reweight(reweight, indices=reweight_indices, progress=show)  # type: ignore[arg-type]
        tables: dict[str, Any] = {}
        for task in tasks.values() if fit.check().ok else ():
            tables |= task(fit, show)
        with output_folder(out, kind="assessment") as staging:
            write_stock_fit(staging, fit)
            for name, table in tables.items():
                write_csv(table, staging / f"{name}.csv")
            if report:
                add_report(staging, fit)
    typer.echo(f"{fit}\nThe results are in {out}.")
    if report and (out.expanduser() / REPORT).exists():
        typer.echo(f"The report is {out / REPORT}")
    if not fit.check().ok:
        if tasks:
            typer.echo(f"Not run, as the fit failed: {', '.join(tasks)}.", err=True)
        raise typer.Exit(FAILED_CHECKS)


def _fed(stock: "Assessment", what: str, items: list[str], options: dict[str, Any]) -> "Assessment":
    fed = set()
    for item in items:
        fleet, _, folder = item.partition("=")
        if not folder:
            raise InputError(f"--{what} takes a fleet and a folder, as in survey=DIR; got {item}.")
        if fleet in fed:
            raise InputError(f"--{what} names {fleet} twice, but a fleet takes one.")
        fed.add(fleet)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # The fit's checks say the same.
            stock = getattr(stock, f"with_{what}")(fleet, folder, **options)
    return stock


def _method(
    stock: "Assessment", name: _Text, options: dict[str, Any], seed: int | None
) -> dict[str, Any]:
    """The method named, or the model's, with the options that were given."""
    from torchassess.api import stock_content

    method = stock_content(stock, name).settings.method.model_dump()
    for option, value in options.items():
        if option == "sigma" and "estimate_sigma" in method and value in ("hold", "estimate"):
            method["estimate_sigma"] = value == "estimate"
        elif value is not None:
            if method["kind"] != _METHOD_OF[option]:
                raise InputError(f"--{option} goes with --method {_METHOD_OF[option]}.")
            method[option] = value
    return method | ({"seed": seed} if seed is not None and "seed" in method else {})


def _tasks(
    stock: "Assessment", forecast: int, f: str, peels: int, runs: int, seed: int
) -> dict[str, Any]:
    """By name, what makes tables from the fit and a progress display. Mistakes stop before it."""
    from torchassess.assessment import ForecastPlan, explained, require_peels

    def retrospective(fit: "AssessmentFit", show: Any) -> dict[str, Any]:
        found = fit.retrospective(peels, progress=show)
        return {
            "retrospective": found.table,
            "mohn_rho": found.rho.rename_axis("name").reset_index(),
        }

    tasks: dict[str, Any] = {}
    if f != "recent" and not forecast:
        raise InputError("--forecast-f goes with --forecast YEARS.")
    if forecast:
        given = {"years": forecast, "f": f, "catch": {}, "rule": None}
        with explained("The forecast", given):
            plan = ForecastPlan.model_validate(given)
        tasks["forecast"] = lambda fit, show: {"forecast": fit.forecast(plan.years, f=plan.f)}
    if peels:
        require_peels(stock.model, peels)
        tasks["retrospective"] = retrospective
    if runs:
        tasks["jitter"] = lambda fit, show: {"jitter": fit.jitter(runs, seed=seed, progress=show)}
    return tasks


def _one_step_task(stock: "Assessment", method: str, seed: int) -> dict[str, Any]:
    from torchassess.assessment import require_one_step

    def residuals(fit: "AssessmentFit", show: Any) -> dict[str, Any]:
        return {"one_step_residuals": fit.one_step_residuals(seed=seed, progress=show)}

    require_one_step(stock.model, integrated=method in ("laplace", "importance"))
    return {"one-step residuals": residuals}


def _profile_task(stock: "Assessment", text: _Text) -> dict[str, Any]:
    from torchassess.assessment import explained, require_profile

    if not text:
        return {}
    name, values = _parse_profile(text)
    with explained("The profile"):
        require_profile(stock.model, name, values)

    def profile(fit: "AssessmentFit", show: Any) -> dict[str, Any]:
        return {"profile": fit.profile(name, values, progress=show).assign(name=name)}

    return {"profile": profile}


def _parse_profile(text: str) -> tuple[str, list[float]]:
    name, _, span = text.rpartition("=")
    try:
        first, last, count = span.split(":")
        low, high, points = float(first), float(last), int(count)
    except ValueError:
        points = 0
    if not 2 <= points <= _MOST_PROFILE_POINTS:
        raise InputError(
            f"--profile takes a parameter, a range and 2 to {_MOST_PROFILE_POINTS} points, as in "
            "recruitment.log_r0=9:11:5."
        )
    return name, [low + (high - low) * k / (points - 1) for k in range(points)]
