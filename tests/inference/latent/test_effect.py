import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import spatial
from torchassess.index._data import Geometry
from torchassess.index.model._random_effects import _elements
from torchassess.inference.problems.latent._effect import Effect
from torchassess.inference.problems.latent._pointwise import derivative
from torchassess.inference.problems.latent._space import Matern, MaternOperator
from torchassess.inference.problems.latent._time import Autoregressive, TimeProcess, WalkInTime

TIMES = np.array([3, 4, 6, 9])


def lattice(count, side):
    points = np.stack(np.meshgrid(*[np.linspace(0, side, count)] * 2), axis=-1).reshape(-1, 2)
    corner = np.arange(count**2).reshape(count, count)[:-1, :-1].ravel()
    offsets = [[0, 1, count + 1], [0, count + 1, count]]
    return spatial.Mesh(points, (corner[:, None, None] + offsets).reshape(-1, 3))


def field(mesh, anisotropy=(), share=1.0):
    geometry = Geometry(mesh, share * np.ones(len(mesh.triangles)))
    return Matern(MaternOperator(_elements(geometry), torch.device("cpu")), 1, anisotropy)


def covariance_with(space, theta, vertex):
    unit = torch.zeros(space.size, 1, dtype=torch.float64)
    unit[vertex] = 1
    return space.colour(theta, space.colour_transposed(theta, unit))[:, 0].numpy()


@given(
    st.lists(st.floats(-1, 1), min_size=5, max_size=5),
    st.sampled_from(["iid", "ar1", "rw"]),
    st.booleans(),
)
def test_an_effect_is_the_kronecker_product_that_it_claims(values, process, anisotropic):
    theta = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    mesh, times = lattice(3, 2.0), torch.tensor(TIMES)
    time, between = {
        "iid": (TimeProcess(4), np.eye(4)),
        "ar1": (Autoregressive(times, 4), np.tanh(values[4] / 2) ** np.abs(TIMES[:, None] - TIMES)),
        "rw": (WalkInTime(times), np.minimum(TIMES[:, None], TIMES) - 2.0),
    }[process]
    effect = Effect("x", np.arange(36).reshape(4, 9), time, field(mesh, (2, 3) * anisotropic), 0)

    elements, kappa = spatial.finite_elements(mesh), np.sqrt(8) / np.exp(values[1])
    a, b = (np.exp(values[2]), values[3]) if anisotropic else (1, 0)
    stiffness = (a * elements.xx + b * elements.xy + (1 + b**2) / a * elements.yy).toarray()
    mass = np.diag(elements.mass)
    within = (
        kappa**4 * mass + 2 * kappa**2 * stiffness + stiffness @ np.linalg.inv(mass) @ stiffness
    )
    covariance = np.exp(2 * values[0]) * np.kron(
        between, np.linalg.inv(within) * 4 * np.pi * kappa**2
    )

    precision = np.zeros((36, 36))
    first, second = effect.entries()
    precision[first, second] = precision[second, first] = effect.values(theta).detach()
    np.testing.assert_allclose(precision @ covariance, np.eye(36), atol=1e-8)

    point = np.random.default_rng(0).normal(size=36)
    density = effect.negative_log_density(theta, torch.tensor(point))
    assert -density.item() == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(point))
    at_zero = effect.negative_log_density(theta, torch.zeros(36, dtype=torch.float64))
    assert effect.log_determinant(theta).item() == pytest.approx(-np.linalg.slogdet(covariance)[1])
    torch.testing.assert_close(
        derivative(effect.log_determinant(theta), theta), -2 * derivative(at_zero, theta)
    )

    identity = torch.eye(36, dtype=torch.float64).view(4, 9, 36)
    root = effect.colour(theta.detach(), identity).reshape(36, 36).numpy()
    np.testing.assert_allclose(root @ root.T, covariance, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(
        effect.covariance_between(theta.detach(), identity), covariance, atol=1e-8
    )


def test_a_fine_mesh_gives_the_matern_covariance():
    mesh, centre = lattice(61, 120.0), 61 * 30 + 30
    ours = covariance_with(field(mesh), torch.tensor([0, np.log(30)]), centre)
    scaled = np.sqrt(8) / 30 * np.linalg.norm(mesh.vertices - mesh.vertices[centre], axis=1) + 1e-9
    np.testing.assert_allclose(ours, scaled * special.k1(scaled), atol=0.03)


def test_a_barrier_cuts_the_correlation_across_it_and_not_along_it():
    mesh, theta = lattice(41, 80.0), torch.tensor([0, np.log(40)])
    is_land = np.abs(mesh.vertices[mesh.triangles].mean(axis=1)[:, 0] - 40) < 4
    here, across, along = (41 * 20 + 15, 41 * 20 + 25, 41 * 30 + 15)
    open_sea = covariance_with(field(mesh), theta, here)
    walled = covariance_with(field(mesh, share=np.where(is_land, 0.1, 1)), theta, here)
    assert open_sea[across] / open_sea[here] > 0.4
    assert walled[across] / walled[here] < 0.01
    assert walled[along] / walled[here] > 0.4
