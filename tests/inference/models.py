"""Small modules with known answers."""

import math

import numpy as np
import torch

from torchassess.inference import Log, Model, Parameter


def parameter(value):
    return torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone())


def normal(value, mean, sd):
    return (0.5 * ((value - mean) / sd) ** 2 + torch.log(sd * math.sqrt(2 * math.pi))).sum()


class Density(torch.nn.Module):
    """A module from a function of its parameters."""

    def __init__(self, function, **values):
        super().__init__()
        self.function = function
        for name, value in values.items():
            setattr(self, name, parameter(value))

    def forward(self):
        return self.function(self)


class Groups(torch.nn.Module):
    """Normal observations in groups with normal means."""

    def __init__(self, groups=8, size=4, spread=0.8, seed=1):
        super().__init__()
        random = np.random.default_rng(seed)
        means = 1 + spread * random.standard_normal((groups, 1))
        self.register_buffer(
            "y", torch.tensor(means + 0.5 * random.standard_normal((groups, size)))
        )
        self.mean, self.spread, self.noise = parameter(0.0), parameter(1.0), parameter(1.0)
        self.effects = parameter(np.zeros(groups))

    def forward(self):
        observed = normal(self.y, self.mean + self.effects[:, None], self.noise)
        return observed + normal(self.effects, 0.0, self.spread)

    def derived(self):
        return {"level": self.mean + self.effects}


class Counts(torch.nn.Module):
    """Poisson counts with a trend, whose log means share autocorrelated effects."""

    def __init__(self, size=12, seed=3):
        super().__init__()
        random = np.random.default_rng(seed)
        self.register_buffer("x", torch.linspace(-1, 1, size, dtype=torch.float64))
        rate = np.exp(1 + 0.5 * self.x.numpy() + 0.9 * random.standard_normal(size))
        self.register_buffer("y", torch.tensor(random.poisson(rate), dtype=torch.float64))
        self.coefficients, self.spread = parameter([0.0, 0.0]), parameter(1.0)
        self.effects = parameter(np.zeros(size))

    def log_rate(self):
        trend = self.coefficients[0] + self.coefficients[1] * self.x
        return trend + self.effects + 0.3 * self.effects.roll(1)

    def forward(self):
        log_rate = self.log_rate()
        observed = (log_rate.exp() - self.y * log_rate + torch.lgamma(self.y + 1)).sum()
        return observed + normal(self.effects, 0.0, self.spread)

    def derived(self):
        rate = self.log_rate().exp()
        return {"total": rate.sum(), "share": rate[:2] / rate.sum(), "variance": self.spread**2}


SPREAD = Parameter(transform=Log(), sd_of="effects")


def groups_model(**options):
    parameters = {"spread": SPREAD, "noise": Parameter(transform=Log())}
    return Model(Groups(**options), random="effects", parameters=parameters)


def counts_model(module=None):
    return Model(module or Counts(), random="effects", parameters={"spread": SPREAD})
