"""Effective draws a second on the example stock, beside Pyro's NUTS and nutpie.

All three sample the same PyTorch density in the same unbounded coordinates, start near its mode,
and aim at an acceptance rate of 0.8. Each is timed in its own process, from the fitted model to
the last draw. The figure is the least bulk effective sample size over the parameters, by ArviZ.

Needs ``pip install pyro-ppl nutpie``.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _harness import TORCHASSESS, hardware, markdown_table, measure

WARMUP, DRAWS, ACCEPTANCE = 200, 400, 0.8


def unconstrained(fit):
    """The density that torchassess samples, before any whitening, and its mode."""
    from torchassess.api import stock_record
    from torchassess.assessment import AssessmentTarget

    inner = AssessmentTarget(stock_record(fit).estimate, random_only=False)._inner
    return inner._module, inner._centre.point


def run_torchassess(fit) -> tuple[np.ndarray, int, float]:
    started = time.process_time()
    posterior = fit.sample(warmup=WARMUP, draws=DRAWS, target_acceptance=ACCEPTANCE)
    seconds = time.process_time() - started
    from torchassess.api import stock_record

    names = [name for name, _ in stock_record(fit).estimate.module.named_parameters()]
    draws = np.concatenate([posterior.draws[name] for name in names], axis=2)
    return draws, posterior.divergences, seconds


def run_pyro(fit) -> tuple[np.ndarray, int, float]:
    import pyro

    module, mode = unconstrained(fit)
    pyro.set_rng_seed(0)
    kernel = pyro.infer.NUTS(
        potential_fn=lambda values: module.density(values["x"]),
        full_mass=True,
        target_accept_prob=ACCEPTANCE,
    )
    chain = pyro.infer.MCMC(kernel, DRAWS, WARMUP, initial_params={"x": mode}, disable_progbar=True)
    started = time.process_time()
    chain.run()
    seconds = time.process_time() - started
    draws = module.natural(chain.get_samples(group_by_chain=True)["x"])[0].numpy()
    return draws, len(chain.diagnostics()["divergences"]["chain 0"]), seconds


def run_nutpie(fit) -> tuple[np.ndarray, int, float]:
    import nutpie
    import torch
    from nutpie.compiled_pyfunc import from_pyfunc

    module, mode = unconstrained(fit)

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(x, requires_grad=True)
        value = -module.density(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    model = from_pyfunc(
        len(mode),
        lambda: log_density,
        lambda *seeds: lambda x: {"x": module.natural(torch.tensor(x))[0].numpy()},
        [np.dtype(float)],
        [tuple(mode.shape)],
        ["x"],
        make_initial_point_fn=lambda seed: mode.numpy().copy(),
    )
    started = time.process_time()
    trace = nutpie.sample(
        model,
        draws=DRAWS,
        tune=WARMUP,
        chains=1,
        seed=0,
        target_accept=ACCEPTANCE,
        low_rank_modified_mass_matrix=True,
        progress_bar=False,
    )
    seconds = time.process_time() - started
    return trace.posterior["x"].to_numpy(), int(trace.sample_stats["diverging"].sum()), seconds


SAMPLERS = {"torchassess": run_torchassess, "pyro": run_pyro, "nutpie": run_nutpie}


def run_one(name: str, folder: Path) -> None:
    import arviz

    import torchassess as ta

    draws, divergences, seconds = SAMPLERS[name](ta.load(folder / "fit"))
    least = float(arviz.ess(arviz.convert_to_dataset(draws))["x"].min())
    np.savetxt(folder / f"{name}.txt", [*draws.shape, least, divergences, seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", default=list(SAMPLERS))
    parser.add_argument("--within", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.within:
        return run_one(*arguments.samplers, arguments.within)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure([*TORCHASSESS, "example", folder])
        measure([*TORCHASSESS, "assess", folder / "stock.toml", "--out", folder / "fit"])
        for sampler in arguments.samplers:
            measure([sys.executable, __file__, sampler, "--within", folder])
            chains, _, size, least, divergences, seconds = np.loadtxt(folder / f"{sampler}.txt")
            counts = (f"{value:.0f}" for value in (chains, seconds, least, divergences))
            rows.append((sampler, *counts, f"{least / seconds:.2f}"))
            print(rows[-1], file=sys.stderr)
    header = ("Sampler", "Chains", "CPU s", "Least ESS", "Divergences", "Least ESS a second")
    print(f"{size:.0f} parameters; {hardware()}\n{markdown_table(header, rows)}")
    return None


if __name__ == "__main__":
    main()
