"""Makes a structured random effect follow its prior's parameters, so that there is no funnel.

In a basis of waves over time and space the prior is diagonal, exactly or nearly. Each wave then
follows its own prior variance as `Rescaling` describes: the long waves, which the data fix, stay
centred, and the short ones, which are most of them, become non-centred. Any such scaling is a
valid change of variables; how near the basis comes decides only how well the chains mix.
"""

import torch
from torch import Tensor

from torchassess.inference.hmc._whitening import shrinkage
from torchassess.inference.laplace.latent._state import LatentState
from torchassess.inference.problems.latent._effect import Effect
from torchassess.inference.problems.latent._space import Exchangeable, Matern


class Waves:
    """The basis for an effect of shape (steps, levels), at the estimates `theta`."""

    def __init__(self, effect: Effect, theta: Tensor) -> None:
        self._effect = effect
        steps, _ = effect.index.shape
        self._in_time = torch.eye(steps, dtype=theta.dtype, device=theta.device)
        if effect.time.coupled:
            innovations = self._innovations(theta)
            self._in_time = torch.linalg.eigh(innovations.T @ innovations)[1]
        self._analysis: Tensor | None = None
        self._is_diagonal = isinstance(effect.space, Exchangeable)
        if isinstance(space := effect.space, Matern):
            pieces = space.operator.dense(space.operator.pieces)
            root = pieces[0].diagonal().sqrt()
            operator = torch.tensordot(space.weights(theta), pieces, 1)
            vectors = torch.linalg.eigh(operator / root / root[:, None])[1]
            self._analysis, self._synthesis = vectors * root[:, None], vectors.T / root
            self._pieces = (self._synthesis @ pieces * self._synthesis).sum(-1)
            damping = root**4 / space.operator.noise_mass
            self._damping = self._synthesis.square() @ damping
            no_barrier = torch.allclose(damping, root**2, rtol=1e-12, atol=0.0)
            self._is_diagonal = no_barrier and len(space.parameters) == 1

    def analyse(self, values: Tensor) -> Tensor:
        """The waves' amplitudes, for values (..., steps, levels)."""
        values = self._in_time.T @ values if self._effect.time.coupled else values
        return values if self._analysis is None else values @ self._analysis

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        """The inverse of `analyse`."""
        values = amplitudes if self._analysis is None else amplitudes @ self._synthesis
        return self._in_time @ values if self._effect.time.coupled else values

    def precision(self, theta: Tensor) -> Tensor:
        """The prior precision of each amplitude given the others: (..., steps, levels or 1)."""
        return self._innovations(theta).square().sum(-2)[..., None] * self._in_space(theta)

    def negative_log_density(self, theta: Tensor, amplitudes: Tensor) -> Tensor | None:
        """The prior, up to a constant, where the waves in space are independent; else None."""
        if not self._is_diagonal:
            return None
        steps, levels = self._effect.index.shape
        innovations, in_space = self._innovations(theta), self._in_space(theta)
        squares = ((innovations @ amplitudes).square() * in_space).sum((-2, -1))
        in_time = self._effect.step_laws(theta)[1].log().sum(-1)
        return (squares + levels * in_time - steps * in_space.log().sum((-2, -1))) / 2

    def posterior_variance(self, state: LatentState) -> Tensor:
        """The variance of each amplitude under the Laplace approximation: (steps, levels)."""
        index = torch.as_tensor(self._effect.index, device=state.mode.device)
        in_space = self._analysis
        if in_space is None:
            in_space = state.mode.new_ones(index.shape[1]).diag()
        rows = []
        for in_time in self._in_time.T:
            functionals = state.mode.new_zeros(len(state.mode), index.shape[1])
            functionals[index] = in_time[:, None, None] * in_space
            rows.append(state.factor.colour_transposed(functionals).square().sum(0))
        return torch.stack(rows)

    def _in_space(self, theta: Tensor) -> Tensor:
        """The precision (..., 1, levels or 1) of each wave in space, at unit variance."""
        if not isinstance(space := self._effect.space, Matern):
            return theta.new_ones(1, 1)
        return ((space.weights(theta) @ self._pieces) ** 2 * self._damping)[..., None, :]

    def _innovations(self, theta: Tensor) -> Tensor:
        """The standardised innovations (..., steps, waves) of each wave in time."""
        carried, variance = self._effect.step_laws(theta)
        residuals = self._in_time - carried[..., None] * self._in_time.roll(1, dims=0)
        return residuals * variance.rsqrt()[..., None]


class SpectralRescaling:
    """The map from Laplace noise and fixed effects to one effect's values."""

    def __init__(self, effect: Effect, state: LatentState) -> None:
        self.index = torch.as_tensor(effect.index, device=state.mode.device)
        self._effect, self._size = effect, state.model.size
        self._theta, self._places = state.theta, state.model.parameters
        self._waves = Waves(effect, state.theta)
        self._precision = self._waves.precision(state.theta)
        self._shares = (self._waves.posterior_variance(state) * self._precision).clamp(max=1.0)
        self._centre = self._waves.analyse((state.mode + state.shift)[self.index])
        self._tangents = self._waves.analyse(state.sensitivity.T[:, self.index])

    def __call__(self, theta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Values (chains, steps, levels) from `noise` of that shape, and their potential.

        The potential is the prior's negative log density less the map's log Jacobian. The
        tangents hold the mean's shrinkage to first order already, so that much is taken out.
        """
        ratio = self._precision / self._waves.precision(theta)
        factor = shrinkage(ratio, self._shares)
        mean = torch.tensordot((theta - self._theta)[:, self._places], self._tangents, 1)
        mean = mean + self._centre * (1 - self._shares * ratio.log())
        amplitudes = factor * mean + factor.sqrt() * self._waves.analyse(noise)
        values = self._waves.synthesise(amplitudes)
        prior = self._waves.negative_log_density(theta, amplitudes)
        if prior is None:
            random = theta.new_zeros(len(theta), self._size)
            random = random.index_copy(1, self.index.flatten(), values.flatten(1))
            prior = self._effect.negative_log_density(theta, random)
        return values, prior - factor.log().sum((1, 2)) / 2
