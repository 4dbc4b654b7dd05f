"""The families by name."""

from torchassess.families._distributions import Gamma, Lognormal, NegativeBinomial, Poisson
from torchassess.families._families import Delta, Direct, Family, PoissonLink
from torchassess.families._tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    "delta_gamma": Delta(Gamma()),
    "delta_lognormal": Delta(Lognormal()),
    "poisson_link_gamma": PoissonLink(Gamma()),
    "poisson_link_lognormal": PoissonLink(Lognormal()),
    "tweedie": Direct(Tweedie()),
    "poisson": Direct(Poisson()),
    "nbinom2": Direct(NegativeBinomial()),
}
