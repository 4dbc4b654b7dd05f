"""Everything runs on the device that it is given: a stand-in for a GPU, and CUDA where present."""

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import torchassess as ta
from tests.batch.stocks import design, simulated
from tests.index.surveys import FORMULA, make_grid, make_hauls
from tests.second_device import DEVICE, FREE_BYTES, second_device
from torchassess._device import memory_at_hand
from torchassess._errors import InputError
from torchassess.assessment.population._population import Population
from torchassess.batch import fit_assessments, fit_indices
from torchassess.batch._spread import _gpu_of
from torchassess.cli._app import build_app

pytestmark = pytest.mark.filterwarnings("ignore::torchassess._errors.FitWarning")
SAMPLER = {"chains": 2, "draws": 8, "warmup": 20}


def index_model(device, family="delta_gamma", seed=0, **options):
    hauls = make_hauls(family, years=(2001, 2002, 2004), hauls=30)
    hauls["catch"] = np.roll(hauls["catch"], seed)
    return ta.IndexModel(
        FORMULA, hauls, family=family, knots=8, grid=make_grid(4), device=device, **options
    )


def index_results(device, folder):
    fit = index_model(device).fit()
    fit.predict(), fit.distribution(), fit.residuals(), fit.simulate(seed=1)
    fit.sample(**SAMPLER).summary()
    index = fit.index(strata="side")
    fit.save(folder, index=index)
    return ta.load(folder, device=device).nll, index.table["estimate"]


def other_index_results(device, folder):
    fit = index_model(device, "tweedie", spatiotemporal="ar1", anisotropy=True).fit()
    fit.sample(random_only=True, **SAMPLER)
    return fit.nll, fit.index().table["estimate"]


def assessment_results(device, folder):
    fit = simulated(1, years=4, ages=3)[0].fit(device=device)
    fit.forecast(2), fit.weights(), fit.yield_curve(points=3), fit.timeseries(errors="epsilon")
    fit.sample(**SAMPLER).summary()
    fit.save(folder)
    return ta.load(folder, device=device).nll, fit.timeseries()["recruitment"]


def other_assessment_results(device, folder):
    stock = simulated(1, years=4, ages=3)[0]
    methods = [{"kind": "importance", "draws": 20}, "full"]
    return [stock.fit(method, device=device).nll for method in methods], 0.0


def batch_results(device, folder):
    stocks = fit_assessments(simulated(2, years=4, ages=3), device=device)
    surveys = fit_indices([index_model(device, seed=s, spatiotemporal="off") for s in (0, 1)])
    return stocks.timeseries()["recruitment"], surveys.table["nll"]


WORK = [
    index_results,
    other_index_results,
    assessment_results,
    other_assessment_results,
    batch_results,
]


def test_the_stand_in_catches_what_a_gpu_would():
    with second_device() as strays:
        here = torch.ones(2, device=DEVICE)
        (here * torch.tensor(2.0))[torch.tensor([0])].cpu().numpy()
        here + torch.from_numpy(np.ones(2)).to(DEVICE)
        assert not strays and (here + 1).device == DEVICE and here.cpu().device.type == "cpu"
        for slip in (
            lambda: here + torch.ones(2).exp(),
            lambda: here * torch.from_numpy(np.ones(2)),
            lambda: torch.ones(2)[here.long()],
            lambda: np.asarray(here),
        ):
            with pytest.raises(RuntimeError, match="device"):
                slip()
    assert len(strays) == 4


def test_chunks_are_sized_by_the_memory_that_is_free():
    with second_device():
        assert memory_at_hand(DEVICE) == FREE_BYTES


def test_each_worker_of_a_machine_has_a_gpu_of_its_own():
    workers = [f"tcp://{host}:{port}" for host in ("a", "b") for port in (9001, 9002, 9003)]
    assert [_gpu_of(worker, workers, 2) for worker in workers] == [0, 1, 0, 0, 1, 0]


def test_the_device_check_compares_and_times_each_job():
    result = CliRunner().invoke(build_app(), ["check-device", "cpu", "--knots=10", "--members=2"])
    assert result.exit_code == 0, result.output
    assert result.output.count("True") == 4 and "device_seconds" in result.output


@pytest.mark.parametrize("work", WORK)
def test_no_tensor_strays_from_its_device(work, tmp_path):
    with second_device() as strays:
        work(DEVICE, tmp_path / "fit")
    assert sorted(strays) == []


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("work", WORK)
def test_cuda_gives_the_results_of_the_cpu(work, tmp_path):
    results = [work(device, tmp_path / device) for device in ("cuda", "cpu")]
    for ours, expected in zip(*results, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4)


def test_the_population_model_runs_on_meta_tensors():
    population = Population(design().model, device="meta")
    population().backward()
    assert all(parameter.grad.is_meta for parameter in population.parameters())
    assert all(value.is_meta for value in population.derived().values())


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta"])
def test_an_absent_device_is_a_clear_error(device):
    stock = design()
    for call in (
        lambda: index_model(device),
        lambda: stock.fit(device=device),
        lambda: fit_assessments([stock], device=device),
    ):
        with pytest.raises(InputError, match=f"The device '{device}' cannot be used here"):
            call()


def test_every_command_refuses_an_absent_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design().write("stock")
    design().evaluate("penalized").save("fit")
    make_hauls().to_csv("hauls.csv", index=False)
    make_grid().to_csv("grid.csv", index=False)
    job = '[[job]]\nname = "a"\ncommand = "assess"\nmodel = "stock/stock.toml"'
    (tmp_path / "jobs.toml").write_text(job)
    for words in (
        ["index", "hauls.csv", "--grid", "grid.csv", "--formula", FORMULA, "--knots", "8"],
        ["assess", "stock/stock.toml"],
        ["simulate", "stock/stock.toml", "--replicates", "1"],
        ["sample", "fit"],
        ["batch", "jobs.toml"],
    ):
        result = CliRunner().invoke(build_app(), [*words, "--out", "out", "--device", "cuda:99"])
        assert result.exit_code == 2, result.output
        assert "The device 'cuda:99' cannot be used here" in result.output
        assert not (tmp_path / "out").exists()
