"""What a beginner gets wrong first is named, and what only looks like it is left alone."""

import jax
import numpy as np
import pytest

import jaxda


def problem(model, dt=0.01):
    unit = jaxda.Diagonal(std=1.0)
    seen = jaxda.Observations([0.1], np.ones((1, 3)), error=unit)
    return jaxda.Problem(model, dt, background=jaxda.Gaussian(np.ones(3), unit), observations=seen)


def run(model):
    return jaxda.assimilate(problem(model), jaxda.ETKF(4), key=jax.random.key(0))


def test_a_model_without_its_time():
    with pytest.raises(jaxda.InputError, match=r"2 arguments.*model\(state, t\)"):
        run(lambda x: x)


def test_a_type_error_inside_the_model_is_its_own():
    with pytest.raises(TypeError, match="unsupported operand"):
        run(lambda x, t: x * (None + 1))


def test_a_class_for_a_model():
    with pytest.raises(jaxda.InputError, match="the class Lorenz63"):
        problem(jaxda.models.Lorenz63)


def test_a_step_that_is_not_the_bundled_model_s():
    model = jaxda.models.Lorenz63()
    with pytest.warns(jaxda.JaxdaWarning, match=r"`dt` is 0\.1, .* advances by 0\.01"):
        problem(model, dt=0.1)
    assert problem(lambda x, t: model(x), dt=0.1).dt == 0.1


@pytest.mark.parametrize("method", [jaxda.ETKF, jaxda.KalmanFilter])
def test_an_inflation_of_five_hundredths(method):
    with pytest.warns(jaxda.JaxdaWarning, match=r"give 1\.05"):
        method(inflation=0.05)
    assert method(inflation=0.97).inflation == 0.97
