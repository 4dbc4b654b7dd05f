"""Steps on quadratic models within a box. Every array has a first axis of members."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# The least cosine between a step and its residual at which a large rise in curvature is believed.
_ALIGNED = 0.2


def dot(first: Array, second: Array) -> Array:
    """Each member's inner product."""
    return (first * second).sum(-1)


def times(matrix: Array, vector: Array) -> Array:
    """Each member's matrix times its vector."""
    return (matrix @ vector[..., None])[..., 0]


def blocked(x: Array, gradient: Array, lower: Array, upper: Array) -> Mask:
    """Which elements have no room, or lie on a bound with descent pointing out of the box."""
    return ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)) | (lower == upper)


def secant_update(model: Array, step: Array, change: Array) -> Array:
    """Symmetric updates that make ``model @ step`` equal `change`. A model may be indefinite.

    They have rank one, unless that would alter some curvature more than threefold, and is not a
    rise that the step has clearly shown. Those are BFGS's in the metric of the model made convex,
    which keeps them in proportion to what was seen.
    """
    free = step != 0
    metric, residual = _convex(model, free), change - times(model, step)
    overlap, image = dot(residual, step), times(metric, step)
    spread = dot(residual * free, _solve(_within(metric, free), residual * free))
    is_tame = spread < np.where(overlap < 0, -2 / 3, 2) * overlap
    is_tame |= (overlap > 0) & (overlap**2 > _ALIGNED**2 * spread * dot(image, step))
    direction = np.where(is_tame[:, None], residual, _bfgs_direction(step, image, change))
    return _updated(model, step, residual, direction)


def convex_update(model: Array, step: Array, change: Array, free: Mask) -> Array:
    """Powell's damped BFGS updates, of models that are first made positive definite.

    Over many steps, rank-one updates make stiff directions concave, and long steps then take them.
    """
    model = _convex(model, free)
    image = times(model, step)
    expected, observed = dot(image, step), dot(change, step)
    share = 0.8 * expected / np.maximum(expected - observed, 0.8 * expected + 1e-300)
    residual = share[:, None] * (change - image)
    return _updated(model, step, residual, _bfgs_direction(step, image, image + residual))


def _bfgs_direction(step: Array, image: Array, change: Array) -> Array:
    """Where the curvature seen is not positive, the `image` alone: Powell's symmetric update."""
    expected, observed = dot(image, step)[:, None], dot(change, step)[:, None]
    return image + change * np.sqrt(expected.clip(min=0) / np.where(observed > 0, observed, np.inf))


def _updated(model: Array, step: Array, residual: Array, direction: Array) -> Array:
    """Add the symmetric matrix of `residual` and `direction` that takes `step` to `residual`."""
    overlap = dot(direction, step)[:, None]
    unit = direction / np.where(overlap != 0, overlap, np.inf)
    half = (residual - dot(residual, step)[:, None] / 2 * unit)[:, :, None] * unit[:, None]
    return model + half + half.transpose(0, 2, 1)


def _convex(model: Array, free: Mask) -> Array:
    """Turn negative eigenvalues positive. Elements that are not free must not bend the others."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(model)
        return model
    if len(model) > 1:
        return np.concatenate([*map(_convex, model[:, None], free[:, None])])
    size = np.sqrt(np.abs(model.diagonal(0, 1, 2)) + 1e-6)
    scale = size[:, :, None] * size[:, None]
    values, vectors = np.linalg.eigh(_within(model / scale, free))
    return (vectors * np.abs(values).clip(min=1e-12)[:, None]) @ vectors.transpose(0, 2, 1) * scale


def trust_step(
    model: Array, gradient: Array, free: Mask, low: Array, high: Array, radius: Array
) -> Array:
    """Lower each model by a step of about `radius` at most, between `low` and `high`.

    The model is damped until it is convex and its step fits. Each element is then held from where
    it meets its limit, while the others go on.
    """
    damping = _damping(_within(model, free), gradient * free, radius)
    model = model + damping[:, None, None] * np.eye(model.shape[1])
    step, free, at = np.zeros_like(gradient), free.copy(), np.arange(len(gradient))
    while len(at):
        slope = (gradient[at] + times(model[at], step[at])) * free[at]
        move = -_solve(_within(model[at], free[at]), slope)
        limit = np.where(move > 0, high[at], low[at])
        room = np.divide(limit - step[at], move, out=np.full_like(move, np.inf), where=move != 0)
        share, first = room.min(1), room.argmin(1)
        step[at] += np.minimum(share, 1.0)[:, None] * move
        hit = np.flatnonzero(share < 1)
        at, first = at[hit], first[hit]
        step[at, first], free[at, first] = limit[hit, first], False
    return step


def _solve(matrix: Array, vector: Array) -> Array:
    try:
        return np.linalg.solve(matrix, vector[..., None])[..., 0].astype(float)
    except np.linalg.LinAlgError:
        return times(np.linalg.pinv(matrix).astype(float), vector)


def _within(model: Array, free: Mask) -> Array:
    """The models with identity rows and columns for the elements that are not free."""
    return np.where(free[:, :, None] & free[:, None], model, np.eye(model.shape[1]))


def _damping(model: Array, gradient: Array, radius: Array) -> Array:
    """The least λ that makes H + λI positive definite and its Newton step fit the radius.

    In H's eigenvectors the step is slopes / (values + λ). The reciprocal of its length is
    concave and nearly linear in λ, so Newton's method climbs to the root from below.
    """
    at, result = np.arange(len(model)), np.zeros(len(model))
    with suppress(np.linalg.LinAlgError):  # Most steps are Newton's, and need no eigenvectors.
        np.linalg.cholesky(model)
        at = np.flatnonzero(~(np.linalg.norm(_solve(model, gradient), axis=1) <= 1.05 * radius))
    values, vectors = np.linalg.eigh(model[at])
    slopes, limit = times(vectors.transpose(0, 2, 1), gradient[at]), radius[at]
    damping = np.maximum(0.0, 1e-14 * np.abs(values).max(1) + 1e-12 - values[:, 0] * (1 + 1e-8))
    for _ in range(50):
        shifted = values + damping[:, None]
        squares = np.square(slopes / shifted)
        length = np.sqrt(squares.sum(1))
        if not (long := length > 1.05 * limit).any():
            break
        damping[long] += ((length / limit - 1) * length**2)[long] / (squares / shifted).sum(1)[long]
    result[at] = damping
    return result
