"""The hand-written derivatives against JAX's derivatives of the bundled models."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxda import InputError
from jaxda.models import Lorenz63, Lorenz96, by_hand
from jaxda.models.by_hand import friction, var4d
from jaxda.models.ice import Flowline, Geometry, Ice, PrescribedSpeed


def assert_same(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(actual - np.asarray(expected)) <= 1e-12 * np.linalg.norm(expected)


def assert_equal_to_autodiff(model, function, tangent, adjoint, x):
    rng = np.random.default_rng(1)
    dx, weights = rng.normal(size=x.size), rng.normal(size=function(x).size)

    @jax.jit
    def autodiff(x, dx, weights):
        return *jax.jvp(model, (x,), (dx,)), *jax.vjp(model, x)[1](weights)

    found = function(x), tangent(x, dx), adjoint(x, weights)
    for actual, expected in zip(found, autodiff(x, dx, weights), strict=True):
        assert_same(actual, expected)
    assert_same(found[1] @ weights, dx @ found[2])


@pytest.mark.parametrize(
    ("module", "model", "size", "settings"),
    [
        (by_hand.lorenz63, Lorenz63, 3, {}),
        (by_hand.lorenz63, Lorenz63, 3, {"sigma": 9.0, "rho": 30.0, "beta": 2.0, "dt": 0.02}),
        (by_hand.lorenz96, Lorenz96, 40, {}),
        (by_hand.lorenz96, Lorenz96, 4, {"forcing": np.arange(6.0, 10.0), "dt": 0.03}),
    ],
)
def test_lorenz_models_equal_autodiff(module, model, size, settings):
    parts = (partial(f, **settings) for f in (module.step, module.tangent, module.adjoint))
    assert_equal_to_autodiff(model(**settings), *parts, np.random.default_rng(0).normal(2, 4, size))


def ice_stream():
    """Unevenly spaced, with a cliff that stands in water."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(1e3, 3e3, 30))
    thickness, surface = np.linspace(1500, 700, 30), np.linspace(900, 150, 30)
    stream = friction.Stream(x, thickness, surface, rng.uniform(2e6, 6e6, 30), inflow=80.0)
    return stream, rng.uniform(50, 500, 30)


def test_friction_equals_autodiff_of_the_flowline():
    stream, coefficient = ice_stream()
    line = Flowline(stream.x, Ice(viscosity=stream.viscosity), PrescribedSpeed(stream.inflow))
    geometry = Geometry(stream.thickness, stream.surface, np.ones(29))
    parts = (
        partial(f, stream=stream) for f in (friction.solve, friction.tangent, friction.adjoint)
    )
    assert_equal_to_autodiff(lambda c: line.velocity(geometry, c).sliding, *parts, coefficient)


@pytest.mark.parametrize(
    ("module", "model", "size"),
    [(by_hand.lorenz63, Lorenz63(), 3), (by_hand.lorenz96, Lorenz96(), 8)],
)
def test_backward_sweep_equals_jax_grad(module, model, size):
    rng = np.random.default_rng(0)
    x0, background = rng.normal(2, 3, (2, size))
    root, operator = rng.normal(size=(size, size)), rng.normal(size=(2, size))
    precision, weights = root @ root.T, np.array([[2.0, 0.5], [0.5, 1.0]])
    steps, values = np.array([7, 0, 3, 12]), rng.normal(size=(4, 2))

    def cost(x0):
        states = jax.lax.scan(lambda x, _: (model(x), x), x0, length=13)[1]
        departures, increment = states[steps] @ operator.T - values, x0 - background
        return (increment @ precision @ increment + jnp.sum(departures @ weights * departures)) / 2

    expected = jax.jit(jax.value_and_grad(cost))(x0)
    observations = dict(zip(steps, values, strict=True))
    for kind in (np.asarray, sparse.csr_array):
        window = var4d.Window(
            background, kind(precision), observations, kind(operator), kind(weights)
        )
        value, gradient = var4d.cost_and_gradient(x0, window, module.step, module.adjoint)
        assert_same(value, expected[0])
        assert_same(gradient, expected[1])
        assert var4d.cost(x0, window, module.step) == value


def test_bad_input_is_named():
    stream, coefficient = ice_stream()
    for bad in (-coefficient, coefficient[1:], coefficient * np.nan):
        with pytest.raises(InputError, match="30 numbers ≥ 0"):
            friction.solve(bad, stream)
    with pytest.raises(InputError, match="n ≥ 4"):
        by_hand.lorenz96.step(np.ones((5, 40)))
    x, unit = np.ones(3), np.eye(3)
    for when in (-1, 0.5):
        with pytest.raises(InputError, match="step numbers"):
            var4d.cost(x, var4d.Window(x, unit, {when: x}, unit, unit), by_hand.lorenz63.step)
