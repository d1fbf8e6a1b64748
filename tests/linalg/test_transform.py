"""The ensemble transform, for one place and for tiles, against NumPy's SVD."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxda.linalg.local_transform import transform_tiles
from jaxda.linalg.transform import ensemble_transform

tiles = jax.jit(transform_tiles)


def by_svd(x, s, d):
    u, sigma, vt = np.linalg.svd(s, full_matrices=False)
    weights = (d @ u * sigma / (1 + sigma**2)) @ vt
    return (x @ weights)[:, None] + x + (x @ vt.T * ((1 + sigma**2) ** -0.5 - 1)) @ vt


@pytest.mark.parametrize("largest", [0, *np.logspace(-6, 12, 19)])
@pytest.mark.parametrize("observations", [12, 50])
def test_tiles_are_accurate_on_both_sides_of_the_switch_to_a_factorisation(observations, largest):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 3, 2, 30)), rng.normal(size=(2, observations, 30))
    d, w = rng.normal(size=(2, observations)), rng.random((2, 3, observations))
    w[0, 0] = 0
    y *= largest**0.5 / np.linalg.norm(y[0], 2)
    expected = [
        [by_svd(x[t, p], w[t, p, :, None] ** 0.5 * y[t], w[t, p] ** 0.5 * d[t]) for p in range(3)]
        for t in range(2)
    ]
    assert_allclose(tiles(x, y, d, w), expected, atol=1e-10, rtol=0)


def test_second_derivatives_are_right_at_repeated_eigenvalues():
    s, d = np.eye(2, 5), np.array([0.3, -1.0])
    check_grads(jax.jit(ensemble_transform), (s, d), order=2, modes=["rev"])


def test_an_infinite_entry_gives_nan_and_returns():
    transform = ensemble_transform(np.full((3, 2), np.inf), np.ones(3))
    assert all(np.isnan(part).all() for part in transform)
