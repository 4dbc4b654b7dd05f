"""The families by name."""

from torchassess.families._binomial import Binomial
from torchassess.families._censored import CensoredPoisson
from torchassess.families._distributions import GammaCatch, Lognormal, NegativeBinomial, Poisson
from torchassess.families._families import Delta, Direct, Family
from torchassess.families._gengamma import GeneralizedGamma
from torchassess.families._mixture import Mixture
from torchassess.families._poisson_link import PoissonLink
from torchassess.families._tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    "delta_gamma": Delta(GammaCatch()),
    "delta_lognormal": Delta(Lognormal()),
    "delta_gengamma": Delta(GeneralizedGamma()),
    "delta_gamma_mix": Delta(Mixture(GammaCatch())),
    "delta_lognormal_mix": Delta(Mixture(Lognormal())),
    "poisson_link_gamma": PoissonLink(GammaCatch()),
    "poisson_link_lognormal": PoissonLink(Lognormal()),
    "poisson_link_gengamma": PoissonLink(GeneralizedGamma()),
    "tweedie": Direct(Tweedie()),
    "poisson": Direct(Poisson()),
    "censored_poisson": CensoredPoisson(),
    "nbinom2": Direct(NegativeBinomial()),
    "binomial": Binomial(),
}
