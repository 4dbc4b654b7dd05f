"""The plain modules that sparse_modules.py times. It works in the current folder.

Usage: python _sparse_modules.py walk|field SIZE, or cod FOLDER
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchassess.inference import Model

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def parameter(value):
    return torch.nn.Parameter(torch.as_tensor(value, dtype=torch.float64))


def normal(errors, sd):
    return ((errors / sd).square() / 2 + sd.log() + HALF_LOG_TWO_PI).sum()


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


class Cod(torch.nn.Module):
    """SAM's model of North Sea cod: log numbers and log F at six ages are random effects."""

    def __init__(self, data, biology):
        super().__init__()
        self.data = {name: torch.tensor(column.to_numpy()) for name, column in data.items()}
        self.m, self.spawning_weight = torch.tensor(biology.to_numpy().T).reshape(2, -1, 6)
        self.levels = parameter([0.0] * 13 + [-5.0] * 9)
        self.log_sd, self.atanh_rho = parameter([-0.7] * 2 + [-0.35] * 9), parameter(0.5)
        self.log_n, self.log_f = parameter(0 * self.m), parameter(0 * self.m)

    def forward(self):
        data, age, sd, f = self.data, torch.arange(6), self.log_sd.exp(), self.log_f.exp()
        z, older = f + self.m, (age > 0).long()
        correlation = self.atanh_rho.tanh() ** (age[:, None] - age).abs()
        root = torch.linalg.cholesky(correlation * sd[older, None] * sd[older])
        steps = torch.linalg.solve_triangular(root, self.log_f.diff(dim=0).T, upper=False)
        fishing = normal(steps, sd.new_ones(())) + steps.shape[1] * root.diagonal().log().sum()
        left = (self.log_n - z)[:-1]
        mean = torch.cat([self.log_n[:-1, :1], left[:, :4], left[:, 4:].logsumexp(1, True)], 1)
        numbers = normal(self.log_n[1:] - mean, sd[2 + older])
        log_n, f, z = (each.flatten()[data["cell"]] for each in (self.log_n, f, z))
        seen = torch.where(data["time"] < 0, (f / z * (1 - (-z).exp())).log(), -data["time"] * z)
        level = torch.cat([sd.new_zeros(1), self.levels])[data["level"]]
        return (
            fishing + numbers + normal(data["log_value"] - log_n - seen - level, sd[data["spread"]])
        )

    def derived(self):
        numbers = self.log_n.exp()
        return {
            "ssb": (numbers * self.spawning_weight).sum(1),
            "mean_f": self.log_f[:, 1:4].exp().mean(1),
            "recruits": numbers[:, 0],
        }


def read_cod(folder):
    """A row for each observation, and one for each year and age. A catch has a time of −1."""
    catch, m, mature, weight = (
        np.loadtxt(folder / f"{name}.dat", skiprows=5)[:, :6] for name in ("cn", "nm", "mo", "sw")
    )
    year, age = np.indices(catch.shape).reshape(2, -1)
    scaled = np.where((year >= 30) & (year < 43), year - 29, 0)  # 1993 to 2005.
    fleets = [(catch.ravel(), -1.0, 6 * year + age, scaled, 4 + np.minimum(age, 2))]
    for skipped, years, first, ages, when, level, spread in (
        (6, 33, 20, 5, 0.125, 14, 7),
        (43, 23, 29, 4, 0.625, 19, 9),
    ):
        table = np.loadtxt(folder / "survey.dat", skiprows=skipped, max_rows=years)
        year, age = np.indices((years, ages)).reshape(2, -1)
        values = table[:, 1 : ages + 1].ravel()
        fleets.append((values, when, 6 * (first + year) + age, level + age, spread + (age > 0)))
    names = ["log_value", "time", "cell", "level", "spread"]
    data = pd.concat(pd.DataFrame(dict(zip(names, each, strict=True))) for each in fleets)
    biology = pd.DataFrame({"m": m.ravel(), "spawning_weight": (mature * weight).ravel()})
    return data.assign(log_value=np.log(data["log_value"])), biology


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


def fit(module):
    """The objective, the parameters and the derived values, with their errors and CPU seconds."""
    started = time.process_time()
    found = Model(module, random=["log_n", "log_f"] if isinstance(module, Cod) else "u").fit()
    summary, fitted = found.summary(), time.process_time()
    figures = dict(found.derived().items())
    figures |= {
        "fit_seconds": [fitted - started],
        "derived_seconds": [time.process_time() - fitted],
    }
    figures |= {"nll": [found.nll], "parameter": summary["estimate"], "parameter_se": summary["se"]}
    rows = [(name, value) for name, values in figures.items() for value in values]
    return pd.DataFrame(rows, columns=["name", "value"])


if __name__ == "__main__":
    kind = sys.argv[1]
    if kind == "cod":
        data, biology = read_cod(Path(sys.argv[2]))
        biology.to_csv("biology.csv", index=False)
        module = Cod(data, biology)
    else:
        counts, x = simulate(kind, int(sys.argv[2]))
        data, module = (
            pd.DataFrame({"y": counts, "x": x}),
            {"walk": Walk, "field": Field}[kind](counts, x),
        )
    data.to_csv("data.csv", index=False)
    fit(Walk(*simulate("walk", 500)))  # Imports are not timed, as TMB's compiling is not.
    fit(module).to_csv("ours.csv", index=False)
