"""Ages and weights for the fish that were only measured."""

import numpy as np
import pandas as pd

from torchassess._wording import listed

# Larger values are codes for an age that could not be read.
_OLDEST = 89
_FEWEST_WEIGHED = 20
_SURVEY = ["year", "quarter"]


def at_age(
    fish: pd.DataFrame, samples: pd.DataFrame, plus_age: int | None
) -> tuple[pd.DataFrame, list[str]]:
    """Share each row's ``number`` among the ages, by the key of its year and quarter.

    A length at which no fish was aged takes the key of the nearest that has one. Rows of a survey
    with no aged fish are NaN.
    """
    aged = samples[(samples["age"] <= _OLDEST) & samples["mm"].notna() & (samples["number"] > 0)]
    if aged.empty:
        return pd.DataFrame(index=fish.index), ["No fish were aged, so there are no ages."]
    last = int(aged["age"].max()) if plus_age is None else plus_age
    # "5+" says nothing of the ages above 5.
    aged = aged[(aged["plus"] != "+") | (aged["age"] >= last)]
    step = max(5.0, fish["step"].max(), aged["step"].max())
    aged = aged.assign(size=aged["mm"] // step, age=aged["age"].clip(upper=last).astype(int))
    ages = range(int(aged["age"].min()), last + 1)
    keys = dict(iter(aged.groupby(_SURVEY)))
    numbers, borrowed, unaged = pd.DataFrame(np.nan, index=fish.index, columns=ages), 0.0, []
    for survey, rows in fish.groupby(_SURVEY):
        if survey not in keys:
            unaged.append("{:.0f} Q{:.0f}".format(*survey))
            continue
        key = keys[survey].groupby(["size", "age"])["number"].sum().unstack(fill_value=0)
        shares = key.div(key.sum(axis=1), axis=0).reindex(columns=ages, fill_value=0)
        distance = np.abs((rows["mm"].to_numpy() // step)[:, None] - shares.index.to_numpy())
        nearest = distance == distance.min(axis=1, keepdims=True)
        weights = nearest / nearest.sum(axis=1, keepdims=True)
        numbers.loc[rows.index] = rows[["number"]].to_numpy() * (weights @ shares.to_numpy())
        borrowed += rows["number"][distance.min(axis=1) > 0].sum()
    unused = samples["number"].sum() - aged["number"].sum()
    notes = [
        f"Ages come from {aged['number'].sum():,.0f} fish, in a key for each year and quarter "
        f"with classes of {step / 10:g} cm; {unused:,.0f} more have no usable age. "
        f"{borrowed / max(fish['number'].sum(), 1):.1%} of the catch took the nearest length's key."
    ]
    notes += [f"No fish were aged in {listed(unaged)}, whose ages are left empty."] * bool(unaged)
    return numbers.add_prefix("age_"), notes


def weights(fish: pd.DataFrame, samples: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The kg of each row, from a power of length fitted to the fish that were weighed.

    The files' own catch weights are often missing, or in another unit than the stated one.
    """
    weighed = samples[(samples["grams"] > 0) & (samples["mm"] > 0) & (samples["number"] > 0)]
    if weighed["number"].sum() < _FEWEST_WEIGHED or weighed["mm"].nunique() < 3:
        return pd.DataFrame(index=fish.index), ["Too few fish were weighed to give weights."]
    cm, grams = _middle(weighed), weighed["grams"].to_numpy(float)
    count, kept = weighed["number"].to_numpy(float), np.ones(len(cm), dtype=bool)
    for _ in range(3):  # A slip of a factor of ten is not rare, and would tilt the line.
        line = np.polyfit(np.log(cm[kept]), np.log(grams[kept]), 1, w=np.sqrt(count[kept]))
        kept = np.abs(np.log(grams) - np.polyval(line, np.log(cm))) < np.log(3)
    power = line[0]
    factor = (count * grams)[kept].sum() / (count * cm**power)[kept].sum()
    note = (
        f"weight_kg takes a fish of L cm to weigh {factor:.4g} L^{power:.3f} g, from "
        f"{count[kept].sum():,.0f} fish; {count[~kept].sum():,.0f} more were over three times off."
    )
    kilograms = fish["number"] * factor * _middle(fish) ** power / 1000
    return kilograms.to_frame("weight_kg"), [note]


def _middle(rows: pd.DataFrame) -> np.ndarray:
    return (rows["mm"] + rows["step"] / 2).to_numpy(float) / 10
