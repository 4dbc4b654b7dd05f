"""What ``torchassess assess`` does further with a state-space model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchassess._errors import InputError
from torchassess._wording import quoted

if TYPE_CHECKING:
    import pandas as pd

    from torchassess.api import StateSpaceFit
    from torchassess.assessment import StateSpaceModel

Task = Callable[["StateSpaceFit", Any], dict[str, "pd.DataFrame"]]


@dataclass(frozen=True)
class StateSpaceRequests:
    """The options, as they were typed, that only a state-space model takes."""

    one_step: bool
    leave_out: bool
    catch_option: list[str] | None
    interim: str | None
    limit: float | None

    def refuse(self) -> None:
        """Stop if any but `one_step` was given, for another kind of model."""
        for name, value in vars(self).items():
            if name != "one_step" and value is not None and value is not False:
                raise InputError(f"--{name.replace('_', '-')} is for a state-space model.")

    def tasks(
        self, model: "StateSpaceModel", years: int, f: str, peels: int, runs: int, seed: int
    ) -> dict[str, Task]:
        """By name, a function of the fit and of a progress display. Mistakes stop before it."""
        from torchassess.assessment import require_peels, require_surveys

        tasks: dict[str, Task] = {}
        if years or self.catch_option or self.interim or self.limit is not None:
            tasks["forecast"] = self._forecast(years, f, seed)
        if self.one_step:
            tasks["one-step residuals"] = lambda fit, show: {
                "one_step_residuals": fit.one_step_residuals(progress=show)
            }
        if peels:
            require_peels(model, peels)
        if self.leave_out:
            require_surveys(model, None)

        def refits(fit: "StateSpaceFit", show: Any) -> dict[str, Any]:
            found = fit.refits(
                peels=peels, leave_out=self.leave_out, jitters=runs, seed=seed, progress=show
            )
            tables = {"leave_out": found.leave_out, "jitter": found.jitter}
            if found.retrospective is not None:
                tables["retrospective"] = found.retrospective.table
                tables["mohn_rho"] = found.retrospective.rho.rename_axis("name").reset_index()
            return {name: table for name, table in tables.items() if table is not None}

        return tasks | ({"refits": refits} if peels or runs or self.leave_out else {})

    def _forecast(self, years: int, f: str, seed: int) -> Task:
        from torchassess.assessment import require_forecast_years

        if years:
            require_forecast_years(years)
        later, options = _target("--forecast-f", f"f={f}")[1], dict[str, Any]()
        for text in self.catch_option or ():
            basis, value = _target("--catch-option", text)
            options.setdefault(basis, []).append(value)
        plan: dict[str, Any] = {"f": later}
        if self.interim:
            basis, value = _target("--interim", self.interim, ("f", "catch"))
            options[f"interim_{basis}"] = value
            plan["f"] = [value if basis == "f" else None, later][:years]
            plan |= {"catch": [value]} if basis == "catch" else {}

        def forecast(fit: "StateSpaceFit", show: Any) -> dict[str, "pd.DataFrame"]:
            tables = {"catch_options": fit.catch_options(limit=self.limit, seed=seed, **options)}
            return tables | ({"forecast": fit.forecast(years, seed=seed, **plan)} if years else {})

        return forecast


def _target(
    flag: str, text: str, bases: tuple[str, ...] = ("f", "catch", "biomass")
) -> tuple[str, float | str]:
    basis, _, value = (word.strip() for word in text.partition("="))
    if (basis, value) == ("f", "recent"):
        return basis, value
    try:
        number = float(value)
    except ValueError:
        number = -1.0
    if basis in bases and 0 <= number < float("inf"):
        return basis, number
    wanted = f"{' or '.join(f'{one}=NUMBER' for one in bases)}, or f=recent"
    if flag == "--forecast-f":
        wanted, text = "a number or recent for a state-space model", value
    raise InputError(f"{flag} takes {wanted}, not {quoted(text)}.")
