"""Batched dense kernels for triangular and symmetric blocks, cast as matrix products.

A matrix product runs two to four times as fast as LAPACK's triangular routines at these sizes.
Large blocks are cut into bands, so that most of the zero or mirrored half is never computed.
"""

import torch
from torch import Tensor

_DIRECT_FACTOR = 64
_DIRECT_PRODUCT = 160


def inverse_cholesky(matrix: Tensor) -> Tensor:
    """Return L⁻¹, where LL′ = matrix, reading only the upper triangle; NaN if there is no L."""
    size = matrix.shape[-1]
    if size <= _DIRECT_FACTOR:
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        inverse = torch.linalg.solve_triangular(factor.mT, identity, upper=True, left=False).mT
        return inverse.masked_fill_(failed[:, None, None] > 0, torch.nan)
    half = size // 2
    result = matrix.new_zeros(matrix.shape)
    first = result[:, :half, :half] = inverse_cholesky(matrix[:, :half, :half])
    coupling = lower_product(first, matrix[:, :half, half:])
    rest = subtract_upper(matrix[:, half:, half:].clone(), coupling, coupling)
    second = result[:, half:, half:] = inverse_cholesky(rest)
    result[:, half:, :half] = -lower_product(second, upper_product(first, coupling).mT)
    return result


def lower_product(lower: Tensor, right: Tensor) -> Tensor:
    """Return lower @ right."""
    size = lower.shape[-1]
    if size <= _DIRECT_PRODUCT:
        return torch.bmm(lower, right)
    bands = _bands(size)
    return torch.cat([lower[:, b, : b.stop] @ right[:, : b.stop] for b in bands], dim=1)


def upper_product(lower: Tensor, right: Tensor) -> Tensor:
    """Return lower′ @ right."""
    size = lower.shape[-1]
    if size <= _DIRECT_PRODUCT:
        return torch.bmm(lower.mT, right)
    bands = _bands(size)
    return torch.cat([lower[:, b.start :, b].mT @ right[:, b.start :] for b in bands], dim=1)


def subtract_upper(target: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Subtract left′ @ right from `target` in place; only its upper triangle is then valid."""
    if target.shape[1] <= _DIRECT_PRODUCT:
        return target.baddbmm_(left.mT, right, alpha=-1)
    for band in _bands(target.shape[1]):
        onward = slice(band.start, None)
        target[:, band, onward].baddbmm_(left[:, :, band].mT, right[:, :, onward], alpha=-1)
    return target


def inverse_of(lower: Tensor, *terms: tuple[Tensor, Tensor]) -> Tensor:
    """Return lower′ @ lower, plus left′ @ right for any such pairs, whose sum is symmetric."""
    size, result = lower.shape[-1], lower.new_empty(lower.shape)
    for band in _bands(size):
        own, before = slice(band.start, None), slice(band.stop)
        rows = torch.bmm(lower[:, own, band].mT, lower[:, own, before])
        for left, right in terms:
            rows.baddbmm_(left[:, :, band].mT, right[:, :, before])
        if size <= _DIRECT_PRODUCT:
            return rows
        result[:, before, band], result[:, band, before] = rows.mT, rows
    return result


def _bands(size: int) -> list[slice]:
    count = 1 if size <= _DIRECT_PRODUCT else min(-(-size // (_DIRECT_PRODUCT * 3 // 4)), 16)
    return [slice(size * band // count, size * (band + 1) // count) for band in range(count)]
