"""Spatial GLMMs of the same hauls and mesh, searched together."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchassess._device import memory_at_hand
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.index.model._memory import BASELINE_MEMORY
from torchassess.inference import (
    Indices,
    LatentModel,
    LatentProblem,
    LatentState,
    Likelihood,
    search_batch,
)

_SHARE_OF_MEMORY = 0.25
# A CPU gains only while Python's overhead matters, and loses once the factors outgrow its caches.
_CPU_FACTOR_BYTES, _MOST_MEMBERS = 64e6, 1024


def structure(glmm: SpatialGLMM) -> Hashable:
    """A value that is equal for models that differ only in their catches."""
    arrays: list[np.ndarray] = [glmm.years]
    if glmm.geometry is not None:
        mesh = glmm.geometry.mesh
        arrays += [mesh.vertices, mesh.triangles, glmm.geometry.range_share]
    for each in glmm.haul_predictors:
        arrays += [each.design, each.offset, each.slots, each.weights]
    arrays += [values for name, values in glmm.survey.arrays().items() if name != "catch"]
    digests = tuple((array.shape, hashlib.sha256(array.tobytes()).digest()) for array in arrays)
    return repr(glmm.specification), tuple(p.name for p in glmm.parameters), glmm.device, digests


def most_members(glmm: SpatialGLMM) -> int:
    """How many such models one batch should hold."""
    most = _SHARE_OF_MEMORY * memory_at_hand(glmm.device) / (glmm.memory - BASELINE_MEMORY)
    if glmm.device.type == "cpu":
        factor = 8 * max(model.plan.stored_entries for model in glmm.models)
        most = min(most, _CPU_FACTOR_BYTES / max(factor, 1))
    return int(max(1, min(most, _MOST_MEMBERS)))


def search_together(
    glmms: Sequence[SpatialGLMM], theta: Tensor
) -> tuple[Tensor, list[list[LatentState]]]:
    """From the starts `theta` (members, k), each member's estimates and its states there."""
    lower, upper = (
        np.array([[getattr(each, name) for each in glmm.parameters] for glmm in glmms])
        for name in ("lower", "upper")
    )
    # A plain GLM has no factor to share.
    numbers = [number for number, model in enumerate(glmms[0].models) if model.size]
    if not numbers:
        return theta, [[] for _ in glmms]
    models = [[glmm.models[number] for number in numbers] for glmm in glmms]
    return search_batch([_problem(glmms, n) for n in numbers], models, theta, (lower, upper))


def _problem(glmms: Sequence[SpatialGLMM], number: int) -> LatentProblem:
    """Every member's latent model of this number, on one pattern and one plan."""
    first, own = glmms[0], glmms[0].models[number]
    terms = [glmm.family.terms(glmm.survey.observations())[number] for glmm in glmms]
    seen = np.array([t.rows & g.fixed_effects.fitted for t, g in zip(terms, glmms, strict=True)])
    rows = np.asarray(seen.any(axis=0))
    # A member gets a harmless catch in the rows that only others observe.
    catches = np.where(seen, [glmm.survey.catch for glmm in glmms], 1.0)
    catch = torch.as_tensor(catches[:, rows], device=first.device)
    counted, shared = catch.new_tensor(seen[:, rows]), first.survey.observations(first.device)[rows]
    weight = (
        counted
        if first.survey.weights is None
        else counted * catch.new_tensor(first.survey.weights[rows])
    )
    model = own
    if (seen[0] != rows).any():
        predictors = [first.haul_predictors[part].select(rows) for part in terms[0].parts]
        layout, wanted = own.pattern.layout, own.pattern.pairs()
        model = LatentModel(
            own.effects, predictors, own.likelihood, layout, own.coordinates, wanted, first.device
        )
    penalties = [each for each in first.penalties if each.place in own.parameters]
    dispersed = [t.rows & (False if t.dispersed is None else t.dispersed) for t in terms]
    adds = (seen & np.array(dispersed))[:, rows]
    some = np.asarray(adds.any(axis=0))
    share = weight[:, some] * catch.new_tensor(adds[:, some])
    amounts = catch[:, some].where(share > 0, 1.0)

    def likelihood_of(members: Indices) -> Likelihood:
        mask, weights = counted[members, None], weight[members]
        observed = replace(shared, catch=catch[members])

        def kernel(predictors: Tensor, theta: Tensor) -> Tensor:
            return weights * terms[0].kernel(observed, predictors * mask, first.dispersion(theta))

        def constant(theta: Tensor) -> Tensor:
            total = theta.new_zeros(len(theta))
            if some.any():
                own_amounts = replace(shared[some], catch=amounts[members])
                values = terms[0].constant(own_amounts, first.dispersion(theta))
                total = (share[members] * values).sum(-1)
            return sum((each.density(theta) for each in penalties), total)

        return replace(own.likelihood, kernel=kernel, constant=constant)

    return LatentProblem(model, likelihood_of)
