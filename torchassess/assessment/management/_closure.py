"""What reference points and forecasts fall back on when their years had no fishing."""

from torchassess.assessment.fitting._estimate import Estimate
from torchassess.assessment.management._basis import ReferenceBasis
from torchassess.assessment.management._plan import ForecastPlan


def closure_notes(
    estimate: Estimate, basis: ReferenceBasis, plan: ForecastPlan | None = None
) -> list[str]:
    """What was done for want of a recent F: in a plan's forecast, or in the reference points."""
    model = estimate.model
    span, shares = (plan or ForecastPlan()).fishing_under(basis)
    first, last = span or (model.last_year,) * 2
    steered = [name not in basis.bycatch or basis.bycatch[name].steered for name in model.fisheries]
    if not any(steered):
        return []
    f = estimate.apply(lambda module: module.run().seasons.f)[..., steered].sum((1, 2))
    fished = [year for year, rate in zip(model.years, f.tolist(), strict=True) if rate > 0]
    if any(first <= year <= last for year in fished):
        return []
    effects = []
    if plan is not None and plan.f == "recent":
        effects.append('"recent" F falls back on zero: only catches that are given are taken')
    if shares is None and len(model.seasons) * sum(steered) > 1:
        whole = f"their mean over {model.first_year}–{model.last_year}" if fished else "equal ones"
        effects.append(f"the fleets' and seasons' shares of F fall back on {whole}")
    if not effects:
        return []
    years = f"{first}–{last}" if last > first else f"{last}"
    table = "forecast" if plan is not None and plan.fishing_years else "reference_points"
    remedy = f" To use the last year with a catch, set {table}.fishing_years = {fished[-1:] * 2}."
    return [f"The catch of {years} is zero, so {'; and '.join(effects)}." + remedy * bool(fished)]
