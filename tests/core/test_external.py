"""Functions that JAX cannot trace."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda


def test_a_model_sees_one_member_at_a_time_under_nested_vmaps():
    def model(state, t):
        assert isinstance(state["u"], np.ndarray)
        assert state["u"].shape == (2, 3)
        state["u"] *= state["rate"] if t > 0 else 0
        return {"u": state["u"], "rate": float(state["rate"]) + t}

    u, rate = np.arange(24.0).reshape(4, 2, 3), np.array([2.0, 3.0])
    over_u = jax.vmap(lambda u, rate: jaxda.external(model)({"u": u, "rate": rate}, 0.5), (0, None))
    result = jax.jit(jax.vmap(over_u, (None, 0)))(u, rate)
    assert_allclose(result["u"], np.multiply.outer(rate, u))
    assert_allclose(result["rate"], np.outer(rate + 0.5, np.ones(4)))


def test_an_operator_in_a_subprocess_gives_the_same_analysis():
    def observe(state):
        command = [sys.executable, "-S", "-c", f"print(sum({state.tolist()}))"]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    background = jaxda.Ensemble(np.random.default_rng(0).normal(size=(4, 3)))
    outside, inside = (
        jaxda.analyse(
            background, jaxda.Observations(0, [1.0], operator, jaxda.Diagonal(std=1)), jaxda.ETKF()
        )
        for operator in (jaxda.external(observe, size=1, workers=2), lambda x: x.sum())
    )
    assert_allclose(outside.members, inside.members, atol=1e-12)


def test_a_result_of_the_wrong_shape_is_named():
    with pytest.raises(Exception, match=r"must return an array of shape \(3,\).*`size=`"):
        jax.block_until_ready(jaxda.external(lambda x: x[:2])(np.ones(3)))


def test_a_derivative_is_refused_with_the_reason():
    with pytest.raises(jaxda.InputError, match="derivative of `sin`, but it is external"):
        jax.grad(jaxda.external(np.sin))(1.0)
