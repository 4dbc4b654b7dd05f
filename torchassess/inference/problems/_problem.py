"""What the Laplace layer asks of a model: its joint negative log density f(θ, u), and derivatives.

A problem is a batch of members that share one structure; a single fit is a batch of one. Tensors
have a first axis with a row for each entry of `members`, in which a member may be repeated. There
are k fixed effects θ, of which the problem uses p, and n random effects u. H is ∂²f/∂u².
"""

from typing import Protocol

from torch import Tensor

from torchassess.inference.factors._factor import Factor, Plan
from torchassess.inference.factors._pattern import Indices


class Quadratic(Protocol):
    """The density near some u, for one Newton step.

    Attributes
    ----------
    value : (members,)
        f, up to a term that does not depend on u.
    """

    value: Tensor

    @property
    def slope(self) -> Tensor:
        """∂f/∂u: (members, n)."""

    def times(self, vector: Tensor) -> Tensor:
        """Return H times a vector."""

    def factor(self) -> tuple[Factor, Tensor]:
        """Factorise H or else a positive definite stand-in, and say for which members it is H."""


class Expansion(Protocol):
    """The density at a mode, with the derivatives that the approximation is made of.

    Attributes
    ----------
    value : (members,)
        f − (n / 2) log 2π.
    slope : (members, n)
        What is left of ∂f/∂u.
    plan, hessian : (members, entries)
        The entries of H, and how to factorise them.
    """

    value: Tensor
    slope: Tensor
    plan: Plan
    hessian: Tensor

    def skew(self, covariance: Tensor) -> Tensor:
        """Return ∂/∂u ½ tr(ΣH), given the entries of Σ. It is called before `gradients`."""

    def gradients(self, covariance: Tensor, shift: Tensor, newton: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∂/∂θ [f + ½ tr(ΣH) + (shift + newton)′ ∂f/∂u] in two shares, each (members, k).

        The first is the share of which `information` is the exact derivative, and may be zero.
        """

    def mixed(self) -> Tensor:
        """Return ∂²f/∂u∂θ: (members, n, p)."""

    def information(self, mixed: Tensor, sensitivity: Tensor) -> Tensor:
        """Approximate the objective's Hessian with no new factor: (members, p, p)."""


class Density(Protocol):
    """The density at one θ, as a function of u."""

    @property
    def patience(self) -> int:
        """How many products with H cost about as much as a new factor."""

    def near(self, random: Tensor, far: Tensor) -> Quadratic:
        """Approximate f. For members still `far` from their mode, H may be made convex."""

    def expand(self, mode: Tensor) -> Expansion:
        """Differentiate f at its mode."""


class Problem(Protocol):
    """A batch of models.

    Attributes
    ----------
    parameters
        The places in θ of the p fixed effects that it uses.
    size
        n.
    leaves_out_determinant
        Whether its information is the exact Hessian of f(θ, û(θ)), and so lacks that of ½ log|H|.
        Otherwise it is an approximation of the whole.
    """

    parameters: list[int]
    size: int
    leaves_out_determinant: bool

    @property
    def capacity(self) -> int:
        """How many rows one evaluation can carry with profit."""

    def given(self, theta: Tensor, members: Indices) -> Density:
        """Return these members' densities at `theta` (members, k)."""
