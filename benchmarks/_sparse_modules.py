"""The plain modules that sparse_modules.py times. It works in the current folder.

Usage: python _sparse_modules.py walk|field SIZE
"""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np
import torch

from torchassess.inference import Model

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def parameter(value):
    return torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64))


def poisson(counts, log_rate):
    return (log_rate.exp() - counts * log_rate + torch.lgamma(counts + 1)).sum()


class Walk(torch.nn.Module):
    """Poisson counts whose log mean is a trend in a covariate plus a random walk from zero."""

    def __init__(self, counts, x):
        super().__init__()
        self.counts, self.x = torch.tensor(counts), torch.tensor(x)
        self.beta, self.log_sd = parameter([0.0, 0.0]), parameter(-1.0)
        self.u = parameter(np.zeros(len(counts)))

    def log_rate(self):
        return self.beta[0] + self.beta[1] * self.x + self.u

    def forward(self):
        steps = self.u.diff(prepend=self.u.new_zeros(1)) * (-self.log_sd).exp()
        walk = steps.square().sum() / 2 + len(steps) * (self.log_sd + HALF_LOG_TWO_PI)
        return walk + poisson(self.counts, self.log_rate())

    def derived(self):
        return {"total": self.log_rate().exp().sum()}


class Field(Walk):
    """The same, with a field on a square lattice of precision (κ²I + the Laplacian) / sd²."""

    def __init__(self, counts, x):
        super().__init__(counts, x)
        self.log_kappa, self.side = parameter(0.0), math.isqrt(len(counts))
        waves = 2 - 2 * torch.cos(
            torch.arange(self.side, dtype=torch.float64) * math.pi / self.side
        )
        self.spectrum = waves[:, None] + waves

    def forward(self):
        u, kappa2 = self.u.view(self.side, self.side), (2 * self.log_kappa).exp()
        energy = kappa2 * u.square().sum() + u.diff(dim=0).square().sum() + u.diff().square().sum()
        field = energy * (-2 * self.log_sd).exp() / 2 - (kappa2 + self.spectrum).log().sum() / 2
        constant = u.numel() * (self.log_sd + HALF_LOG_TWO_PI)
        return field + constant + poisson(self.counts, self.log_rate())


def simulate(kind, size):
    """Counts, and their covariate."""
    from scipy.fft import idctn

    rng, side = np.random.default_rng(1), math.isqrt(size)
    if kind == "walk":  # Tied down now and then, so that the counts stay in range.
        u = (0.05 * rng.normal(size=(size // 500, 500))).cumsum(1)
        u = (u - u[:, -1:] * np.linspace(0, 1, 500)).ravel()
    else:
        waves = 2 - 2 * np.cos(np.arange(side) * np.pi / side)
        noise = rng.normal(size=(side, side)) / np.sqrt(0.1 + waves[:, None] + waves)
        u = 0.8 * idctn(noise, norm="ortho").ravel()
    x = rng.normal(size=len(u))
    return rng.poisson(np.exp(1.5 + 0.3 * x + u)).astype(float), x


def fit(kind, counts, x):
    """The objective, the parameters and the total, each with its error."""
    found = Model({"walk": Walk, "field": Field}[kind](counts, x), random="u").fit()
    summary, total = found.summary(), found.derived().iloc[0]
    return {"nll": found.nll, **summary[["estimate", "se"]].to_dict("list"), "total": list(total)}


if __name__ == "__main__":
    kind, data = sys.argv[1], simulate(sys.argv[1], int(sys.argv[2]))
    np.savetxt("data.csv", np.column_stack(data), delimiter=",", header="y,x", comments="")
    fit(kind, *simulate(kind, 500))  # Imports are not timed, as TMB's compiling is not.
    started = time.process_time()
    results = fit(kind, *data)
    Path("ours.json").write_text(json.dumps(results | {"seconds": time.process_time() - started}))
