"""The settings of reference points."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from torchassess._errors import InputError
from torchassess._wording import listed
from torchassess.assessment.parts._base import NonNegative, Part, Positive
from torchassess.assessment.parts._stock import StockModel

Share = Annotated[float, Field(gt=0, lt=1)]
Span = tuple[int, int] | None
FleetShares = dict[str, tuple[NonNegative, ...]] | None
Target = Literal["msy", "spr", "target", "f01"]


class Bycatch(Part):
    """A fishery that managers of this stock do not steer.

    Its F is held at `f`, or at its mean over `years`; with neither it moves with the rest. Its
    dead catch counts towards the yield that MSY maximises only if `in_yield`.
    """

    f: NonNegative | None = None
    years: Span = None
    in_yield: bool = False

    @property
    def steered(self) -> bool:
        """Whether its F moves with the rest."""
        return self.f is None and self.years is None


class ReferenceBasis(Part):
    """The targets of the reference points, and the conditions that they assume.

    Attributes
    ----------
    spr_target
        Spawning per recruit, as a share of its unfished value.
    biomass_target
        Spawning biomass, as a share of its unfished value.
    biology_years, selectivity_years, fishing_years
        The first and last years to average over; by default the model's last year. Fishing is
        shared among fleets and seasons as F was in `fishing_years`.
    fleet_shares
        By fishery, a relative F for each season, to use in place of those.
    bycatch
        By fishery. An F that is held is no part of the reference points' F.
    rescale_curve
        Steepness refers to the unfished stock under these conditions, not the first year's.
    target_of_first_year
        The biomass target is a share of the first year's unfished stock, not of this one.
    distribution_years
        Those of the recruits' shares and of movement; by default `biology_years`.
    f01
        Also find F0.1, at which yield per recruit rises a tenth as fast as it does at first.
    msy_proxy
        A target, or an F, whose equilibrium stands for MSY.
    msy_limit
        F at MSY is at most this many times that of the biomass target, or of F0.1 if it is found.
    short_msy_search
        With `msy_limit`, give MSY where Stock Synthesis's search ends, even if that is short of it.
    old_survival_equilibrium
        Take the survival curve's equilibrium as Stock Synthesis did before 3.30.24, to reproduce
        its results. That is no equilibrium of the curve unless the curve's power is one.
    last_settlers_spread
        Where growth does not change, give all recruits the spread of length at age of those that
        settle last, here and in continued forecasts. That reproduces a slip of Stock Synthesis's.
    biomass_at_r0
        Give the unfished total and summary biomass of R0 recruits, as Stock Synthesis does even
        where its unfished spawning biomass is that of another recruitment.
    """

    spr_target: Share = 0.4
    biomass_target: Share = 0.4
    biology_years: Span = None
    selectivity_years: Span = None
    fishing_years: Span = None
    fleet_shares: FleetShares = None
    bycatch: dict[str, Bycatch] = Field(default_factory=dict)
    rescale_curve: bool = False
    target_of_first_year: bool = False
    distribution_years: Span = None
    f01: bool = False
    msy_proxy: Literal["spr", "target", "f01"] | Positive | None = None
    msy_limit: Positive | None = None
    short_msy_search: bool = False
    old_survival_equilibrium: bool = False
    last_settlers_spread: bool = False
    biomass_at_r0: bool = False

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the targets to find."""
        return ("msy", "spr", "target", *["f01"] * (self.f01 or self.msy_proxy == "f01"))

    def require_fit_to(self, model: StockModel) -> None:
        """Refuse years and fisheries that the model does not have."""
        require_fisheries(model, "reference_points.bycatch", self.bycatch)
        spans = {name: span for name, span in self if name.endswith("_years")}
        spans |= {f"bycatch.{name}.years": one.years for name, one in self.bycatch.items()}
        if self.old_survival_equilibrium and model.recruitment.curve.kind != "survival":
            raise InputError("reference_points.old_survival_equilibrium needs the survival curve.")
        require_years(model, "reference_points", spans)
        require_shares(model, "reference_points", self.fleet_shares)


def require_fisheries(model: StockModel, setting: str, names: Iterable[str]) -> None:
    """Refuse a name that is no fishery's."""
    if unknown := sorted(set(names) - set(model.fisheries)):
        raise InputError(
            f"{setting} names {listed(unknown)}, not a fishery. The fisheries are "
            f"{listed(list(model.fisheries))}."
        )


def require_years(model: StockModel, table: str, spans: Mapping[str, Any]) -> None:
    """Refuse a first and last year that are not in order within the model's."""
    for name, span in spans.items():
        first, last = span if isinstance(span, tuple) else (model.last_year,) * 2
        if not model.first_year <= first <= last <= model.last_year:
            raise InputError(
                f"{table}.{name} is {first}–{last}. Choose years, in order, within "
                f"{model.first_year}–{model.last_year}."
            )


def require_shares(model: StockModel, table: str, shares: FleetShares) -> None:
    """Refuse shares of F that are not one a season, for fisheries."""
    fisheries, seasons = list(model.fisheries), len(model.seasons)
    if shares is not None and not (
        set(shares) <= set(fisheries)
        and all(len(row) == seasons for row in shares.values())
        and any(map(any, shares.values()))
    ):
        raise InputError(
            f"{table}.fleet_shares must give {seasons} number(s), one a season and not all zero, "
            f"to fleets among {listed(fisheries)}."
        )
