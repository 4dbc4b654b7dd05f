"""Which parameters the categories have in common."""

from collections.abc import Iterable, Sequence

from torchassess._arguments import refuse_argument
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index import SpatialGLMM

_GROUPS = ("all", "fields", "dispersion", "none")


def shared_names(shared: str | Iterable[str] | None, glmms: Sequence[SpatialGLMM]) -> list[str]:
    """Turn groups, names and ends of names, such as ``range``, into parameters' full names."""
    if isinstance(shared, str):
        shared = [shared]
    words = [] if shared is None else list(shared) if isinstance(shared, Iterable) else [shared]
    if not all(isinstance(word, str) for word in words):
        refuse_argument("shared", "a name or a list of names, such as ['range', 'rho']", shared)
    chosen: dict[str, None] = {}
    for word in (word for word in map(str.strip, words) if word != "none"):
        if not (names := [name for glmm in glmms for name in _meant(word, glmm)]):
            known = [name for glmm in glmms for name in _meant("all", glmm)]
            raise InputError(
                f"The model has no parameter {quoted(word)} to share."
                f"{suggest(word, [*_GROUPS, *known])} Choose from {listed(_GROUPS)}, the "
                f"coefficients, and these or their ends: {listed(dict.fromkeys(known), most=20)}."
            )
        chosen |= dict.fromkeys(names)
    for name in chosen:
        if len({p.unit for glmm in glmms for p in glmm.parameters if p.name == name}) > 1:
            raise InputError(
                f"{name} cannot be shared, since its covariate differs between the categories. "
                "Give them the same hauls, with the same values."
            )
    return list(chosen)


def _meant(word: str, glmm: SpatialGLMM) -> list[str]:
    names = [parameter.name for parameter in glmm.parameters]
    variances = sorted({place for model in glmm.models for place in model.hyperparameters})
    fields = [
        e for part in glmm.parts for e in part.of_kind("spatial", "spatiotemporal", "varying")
    ]
    groups = {
        "all": [*glmm.dispersion_places, *variances],
        "fields": sorted({place for effect in fields for place in effect.parameters}),
        "dispersion": list(glmm.dispersion_places),
    }
    if word in groups:
        return [names[place] for place in groups[word]]
    spellings = {word, *(f"{part}.{word}" for part in glmm.family.parts)}
    others = [names[place] for place in groups["all"]]
    by_piece = [n for n in others if f"_{word}_" in f"_{n.replace('.', '_', 1)}_"]
    return [name for name in names if name in spellings] or by_piece
