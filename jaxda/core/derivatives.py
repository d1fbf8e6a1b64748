"""Finding out, before compiling, which derivatives JAX can take of a user's function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxda.errors import InputError

_REFUSALS = (TypeError, ValueError, NotImplementedError)


class Derivatives(NamedTuple):
    """Whether there is a forward mode, and the arrays that one reverse pass keeps."""

    forward_mode: bool
    tape: Any


def require_adjoint(function: Callable[[Array], Array], size: int, name: str) -> Derivatives:
    """Raise an error that names the methods that would work, unless `function` has an adjoint."""
    x = jax.ShapeDtypeStruct((size,), jnp.result_type(float))

    def tangents(x: Array) -> Array:
        return jax.vmap(lambda step: jax.jvp(function, (x,), (step,))[1])(x[None])

    def adjoint(x: Array) -> Any:
        value, transpose = jax.vjp(function, x)
        return transpose(value), jax.tree.leaves(transpose)

    try:
        forward_mode = jax.eval_shape(tangents, x) is not None
    except InputError:
        raise
    except _REFUSALS:
        jax.eval_shape(function, x)  # a plain mistake in the function is not about derivatives
        forward_mode = False
    try:
        return Derivatives(forward_mode, jax.eval_shape(adjoint, x)[1])
    except _REFUSALS as error:
        also = "KalmanFilter, KalmanSmoother and " if forward_mode else ""
        also += "Var3D, FGAT, OptimalInterpolation and " if name == "model" else ""
        raise InputError(
            f"JAX cannot take the adjoint of `{name}`, which this method needs: "
            f"{str(error).splitlines()[0]} These methods would work: {also}the ensemble methods "
            "(ETKF, LETKF, EnKF, EnSRF, EnKS, IEnKS)."
        ) from error
