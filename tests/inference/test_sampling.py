import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.inference.models import Counts, Density, counts_model, normal
from torchassess import InputError
from torchassess.inference import Beta, Gamma, HalfNormal, Log, Model, Normal, Parameter
from torchassess.inference.hmc import _diagnostics as diagnostics
from torchassess.inference.hmc._metric import Metric, WindowSums, refine
from torchassess.inference.hmc._run import Sampler
from torchassess.inference.hmc._target import Target

SAMPLE = Path(__file__).with_name("samples") / "chains-v1.npz"
QUICK = {"chains": 2, "warmup": 20, "seed": 5}


def assert_moments(posterior, mean, sd):
    table = posterior.summary().iloc[: len(mean)]
    assert np.all(np.abs(table["mean"] - mean) < 4 * table["mc_se"])
    assert np.all(table["mc_se"] < 0.03 * np.asarray(sd))
    assert_allclose(table["sd"], sd, rtol=0.06)
    assert posterior.divergences == 0
    assert posterior.check().ok


def severities(posterior):
    return {(finding.name, finding.severity) for finding in posterior.check().findings}


def gaussian():
    sd = np.array([1e-3, 1.0, 50.0])
    covariance = np.outer(sd, sd) * 0.98 ** np.abs(np.subtract.outer(range(3), range(3)))
    precision = torch.tensor(np.linalg.inv(covariance))
    return Model(Density(lambda m: (m.x - 2) @ precision @ (m.x - 2) / 2, x=np.zeros(3))), sd


def test_a_correlated_gaussian():
    model, sd = gaussian()
    posterior = model.fit().sample(chains=16, draws=400, warmup=100)
    assert_moments(posterior, [2, 2, 2], sd)
    assert np.corrcoef(posterior.draws["x"].reshape(-1, 3).T)[0, 2] == pytest.approx(
        0.9604, abs=0.005
    )


def test_skewed_and_bounded_targets_keep_their_jacobians():
    """The last two have their modes on a bound, and one has no prior."""
    options = Parameter(
        prior=[Gamma(2, 3), Beta(2, 5, 1, 3), None, None],
        lower=[0, 1, -np.inf, 0],
        upper=[np.inf, 3, 4, 1],
    )
    module = Density(lambda m: -2 * m.x[2] + 0.5 * m.x[3], x=[1.0, 2.0, 0.0, 0.5])
    fit = Model(module, parameters={"x": options}).fit()
    posterior = fit.sample(chains=32, draws=300, warmup=150, target_acceptance=0.9)
    truth = [stats.gamma(2, scale=1 / 3), stats.beta(2, 5, 1, 2), stats.truncexpon(0.5, scale=2)]
    mean, sd = [t.mean() for t in truth], [t.std() for t in truth]
    assert_moments(posterior, [*mean[:2], 3.5, mean[2]], [*sd[:2], 0.5, sd[2]])


def test_neals_funnel():
    module = Density(lambda m: normal(m.x, 0.0, m.log_sd.exp()), log_sd=0.3, x=np.zeros(9))
    options = {"log_sd": Parameter(prior=Normal(0, 1.5), log_sd_of="x")}
    fit = Model(module, random="x", parameters=options).fit()
    posterior = fit.sample(chains=16, draws=300, warmup=100)
    assert_moments(posterior, [0.0], [1.5])
    assert (posterior.draws["log_sd"] < -3).mean() == pytest.approx(0.0228, abs=0.01)
    standardised = posterior.draws["x"] / np.exp(posterior.draws["log_sd"])
    assert standardised.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("random", ["effects", ()])
def test_a_funnel_with_data_whose_estimate_has_collapsed(random):
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12], dtype=torch.float64)
    error = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18], dtype=torch.float64)

    def joint(m):
        return normal(y, m.mean + m.effects, error) + normal(m.effects, 0.0, m.spread)

    options = {"spread": Parameter(prior=HalfNormal(10), transform=Log(), sd_of="effects")}
    module = Density(joint, spread=1e-3, mean=0.0, effects=np.zeros(8))
    posterior = (
        Model(module, random=random, parameters=options)
        .at()
        .sample(chains=32, draws=200, warmup=150, target_acceptance=0.9)
    )
    grid = np.linspace(0.005, 60, 6000)
    precision = 1 / (error.numpy() ** 2 + grid[:, None] ** 2)
    centre = precision @ y.numpy() / precision.sum(1)
    log_density = np.log(precision).sum(1) - np.log(precision.sum(1)) - (grid / 10) ** 2
    weights = np.exp((log_density - (precision * (y.numpy() - centre[:, None]) ** 2).sum(1)) / 2)
    mean = np.average(grid, weights=weights)
    assert_moments(posterior, [mean], [np.sqrt(np.average((grid - mean) ** 2, weights=weights))])


def test_random_effects_alone_agree_with_importance_sampling():
    fit = counts_model().fit()
    posterior = fit.sample(random_only=True, chains=16, draws=300, warmup=60)
    table = posterior.compare().set_index("name")
    assert list(table) == ["plugin", "epsilon", "hmc", "mc_se"]
    assert list(posterior.draws) == ["effects", "total", "share", "variance"]
    weighted = fit.model.at(fit.values, draws=20000).derived(errors=False)["estimate"].to_numpy()
    assert np.all(np.abs(table["hmc"] - weighted) <= 4 * table["mc_se"] + 1e-12)
    assert np.isnan(posterior.summary().set_index("name").loc["variance", "r_hat"])


def test_improper_posteriors_are_flagged():
    assert ("improper", "warning") in severities(counts_model().fit().sample(draws=8, **QUICK))
    separated = Model(Density(lambda m: (m.a + m.b) ** 2, a=0.0, b=0.0)).fit()
    posterior = separated.sample(draws=50, **QUICK)
    assert ("improper", "warning") in severities(posterior)
    assert not posterior.check().ok


def test_a_cliff_gives_divergences():
    module = Density(lambda m: m.x**2 / 2 + torch.where(m.x > 1, torch.nan, 0.0), x=0.0)
    posterior = Model(module).fit().sample(chains=4, draws=100, warmup=0)
    assert posterior.draws["x"].max() <= 1
    assert ("divergences", "failure") in severities(posterior)


def test_a_seed_repeats_a_run():
    fit = gaussian()[0].fit()
    first, again, other = (fit.sample(draws=10, warmup=5, seed=s).draws["x"] for s in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("stop", [7, 25])
def test_an_interrupted_run_resumes_to_the_same_draws(tmp_path, stop):
    fit, path, seen = counts_model().fit(), tmp_path / "run.npz", []

    def interrupt(progress):
        if progress.iteration == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit.sample(draws=10, checkpoint=path, progress=interrupt, **QUICK)
    resumed = fit.sample(draws=20, checkpoint=path, progress=seen.append, **QUICK)
    assert seen[0].iteration == stop + 1
    assert_array_equal(resumed.draws["total"], fit.sample(draws=20, **QUICK).draws["total"])
    fit.sample(draws=8, checkpoint=path, **QUICK)
    assert np.load(path)["draws/total"].shape == (2, 20, 1)


def test_the_stored_sample_opens_and_wrong_checkpoints_are_refused(tmp_path):
    fit, path = gaussian()[0].fit(), Path(shutil.copy(SAMPLE, tmp_path))
    extended = fit.sample(draws=12, checkpoint=path, **QUICK)
    assert_array_equal(extended.draws["x"][:, :8], np.load(SAMPLE)["draws/x"])
    with pytest.raises(InputError, match="seed 5, not 6"):
        fit.sample(checkpoint=path, **QUICK | {"seed": 6})
    with pytest.raises(InputError, match="another model"):
        Model(Density(lambda m: m.x @ m.x + 9, x=np.ones(3))).fit().sample(checkpoint=path, **QUICK)
    np.savez(path, **dict(np.load(SAMPLE)) | {"format_version": 2})
    with pytest.raises(InputError, match="Upgrade"):
        fit.sample(checkpoint=path, **QUICK)
    for damaged in (SAMPLE.read_bytes()[:900], b""):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            fit.sample(checkpoint=path, **QUICK)


@pytest.mark.parametrize(
    "options", [{"chains": 0}, {"draws": 2.5}, {"target_acceptance": 1}, {"random_only": True}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        gaussian()[0].fit().sample(**options)


def test_the_metric_recovers_a_gaussian_with_no_sampling_noise():
    root = torch.tensor([[2.0, 0.5, 0], [0.5, 1.0, 0], [0, 0, 3.0]], dtype=torch.float64)
    normals = torch.tensor(np.random.default_rng(0).standard_normal((30, 3)))
    moments = WindowSums.empty(normals, 2).including(normals @ root, normals @ root.inverse())
    metric = Metric.unit(normals, 2)
    for _ in range(20):
        metric, _ = refine(metric, moments)
    assert_allclose(metric.times(torch.eye(3, dtype=torch.float64)), root, atol=1e-6)


@pytest.fixture
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return pytest.importorskip("arviz")


def test_diagnostics_equal_arviz(arviz):
    random = np.random.default_rng(2)
    draws = random.standard_normal((4, 501, 4))
    for index in range(1, 501):
        draws[:, index] += np.array([0.0, 0.9, -0.4, 0.5]) * draws[:, index - 1]
    draws[..., 3] = np.exp(draws[..., 3] + 0.2 * np.arange(4)[:, None])
    pairs = [
        (diagnostics.r_hat, arviz.rhat),
        (diagnostics.bulk_size, arviz.ess),
        (diagnostics.tail_size, lambda x: arviz.ess(x, method="tail", prob=(0.05, 0.95))),
        (diagnostics.monte_carlo_error, arviz.mcse),
    ]
    for ours, theirs in pairs:
        expected = [np.squeeze(theirs(draws[..., index])) for index in range(4)]
        assert_allclose(ours(draws), expected, rtol=1e-6)


def test_arviz_output(arviz):
    posterior = counts_model().fit().sample(draws=10, **QUICK)
    data = posterior.to_arviz()
    assert data.posterior["total"].shape == (2, 10)
    assert_array_equal(
        data.posterior["share"].sel(share_element="1"), posterior.draws["share"][..., 1]
    )
    assert int(data.sample_stats["diverging"].sum()) == posterior.divergences


def test_an_excess_that_does_not_steer_still_counts():
    class Walled(Target):
        dimension, dense, device = 1, 1, torch.device("cpu")

        def __init__(self):
            self.labels = {"x": ["x"]}

        def potential(self, position):
            return position.square().sum(1) / 2, position.clone()

        def excess(self, position):
            return 1e8 * (position[:, 0] - 0.5).clamp(min=0) ** 2

        def record(self, position):
            return {"x": position}

    draws, statistics = Sampler(chains=64, draws=300, warmup=50).run(Walled())
    truth = stats.truncnorm(-np.inf, 0.5)
    assert_allclose([draws["x"].mean(), draws["x"].std()], [truth.mean(), truth.std()], rtol=0.04)
    assert not statistics["diverging"].any()


def test_threads_share_the_chains_without_changing_the_draws():
    fit = counts_model(Counts(size=20)).fit()
    alone = fit.sample(draws=8, chains=4, warmup=0)
    torch.set_num_threads(2)
    try:
        shared = fit.sample(draws=8, chains=4, warmup=0)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert_allclose(shared.draws["effects"], alone.draws["effects"], atol=1e-6)
