"""Gauss-Newton minimisation with a dense Jacobian and Levenberg-Marquardt damping."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxda.core.arrays import positive_number, whole_number
from jaxda.core.status import Code, first_code, not_finite
from jaxda.linalg.branching import replace_if
from jaxda.variational.minimizer import Minimizer, Progress, Residual, record

_RUNNING = -1
_MOST_TRIALS = 40


def linearise(residual: Residual, v: Array) -> tuple[Float[Array, " p"], Float[Array, "p m"]]:
    """r(v) and its Jacobian G, by whichever mode of differentiation needs fewer passes."""
    r, tangent = jax.linearize(residual, v)
    if len(v) <= 2 * len(r):
        return r, jax.vmap(tangent, out_axes=1)(jnp.eye(len(v)))
    return r, jax.vmap(jax.linear_transpose(tangent, v))(jnp.eye(len(r)))[0]


def hessian_root(jacobian: Float[Array, "p m"], damping: ArrayLike = 1.0) -> Float[Array, "m m"]:
    """A lower-triangular L with LLᵀ = GᵀG + damping × I, by QR, which does not square G."""
    stacked = jnp.concatenate([jacobian, jnp.sqrt(damping) * jnp.eye(jacobian.shape[1])])
    return jnp.linalg.qr(stacked, mode="r").T


class _Trial(NamedTuple):
    step: Array
    damping: Array  # for the next trial
    accepted: Array
    number: Array


class GaussNewton(Minimizer):
    """Few iterations, whatever the conditioning, for up to a few thousand unknowns.

    A step is damped until it lowers the cost, so a step on which the model or operator returns
    NaN is merely shortened.

    Args:
        tolerance: stop when the undamped step is shorter than this, in posterior standard
            deviations.
    """

    max_iterations: int = eqx.field(static=True)
    tolerance: Float[Array, ""]

    def __init__(self, *, max_iterations: int = 100, tolerance: ArrayLike = 1e-6) -> None:
        self.max_iterations = whole_number(max_iterations, "max_iterations", 1)
        self.tolerance = positive_number(tolerance, "tolerance")

    def solve_hessian(self, product: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.vmap(product)(jnp.eye(len(rhs))), rhs)

    def search(self, residual: Residual, start: Array) -> tuple[Array, Progress]:
        eps = jnp.finfo(start.dtype).eps

        def iterate(carry: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
            v, damping, (_, iteration, history) = carry
            r, jacobian = linearise(residual, v)
            gradient = v + r @ jacobian
            cost = (v @ v + r @ r) / 2
            factor = _factoriser(jacobian)
            white = solve_triangular(factor(jnp.ones(())), gradient, lower=True)
            remaining = white @ white  # twice the fall in cost that the undamped step promises
            code = first_code(
                (not_finite(r), Code.OPERATOR_NOT_FINITE),
                (not_finite(gradient), Code.GRADIENT_NOT_FINITE),
                (remaining <= jnp.maximum(self.tolerance**2, 4 * eps * cost), Code.SUCCESS),
                (iteration >= self.max_iterations, Code.ITERATION_LIMIT),
                otherwise=_RUNNING,
            )
            trial = lax.while_loop(
                lambda t: (code == _RUNNING) & ~t.accepted & (t.number < _MOST_TRIALS),
                lambda t: _try_step(residual, v, r, gradient, factor, t),
                _Trial(jnp.zeros_like(v), damping, jnp.array(False), jnp.array(0)),
            )
            stuck = (code == _RUNNING) & ~trial.accepted
            # So small a fall is lost in the round-off of a model: this is the minimum.
            at_floor = remaining <= eps**0.5 * (1 + cost)
            code = first_code(
                (stuck & at_floor, Code.SUCCESS), (stuck, Code.STALLED), otherwise=code
            )
            history = record(history, iteration, v, r, gradient)
            progress = Progress(code, iteration + trial.accepted.astype(int), history)
            return jnp.where(trial.accepted, v + trial.step, v), trial.damping, progress

        history = jnp.zeros((self.max_iterations + 1, 3))
        first = (start, jnp.ones(()), Progress(jnp.int32(_RUNNING), jnp.zeros((), int), history))
        v, _, progress = lax.while_loop(lambda carry: carry[2].code == _RUNNING, iterate, first)
        return v, progress


def _factoriser(jacobian: Array) -> Callable[[Array], Array]:
    """`hessian_root` for any damping, by the faster Cholesky where squaring G is harmless."""
    normal = jacobian.T @ jacobian
    lost = jnp.finfo(normal.dtype).eps * jnp.trace(normal)

    def factor(damping: Array) -> Array:
        root = jnp.linalg.cholesky(normal + damping * jnp.eye(len(normal)))
        return replace_if(lost > 1e-3 * damping, lambda: hessian_root(jacobian, damping), root)

    return factor


def _try_step(
    residual: Residual,
    v: Array,
    r: Array,
    gradient: Array,
    factor: Callable[[Array], Array],
    last: _Trial,
) -> _Trial:
    """Take one damped step, and set the damping by how well the quadratic model foretold it."""
    root = factor(last.damping)
    step = -solve_triangular(
        root, solve_triangular(root, gradient, lower=True), lower=True, trans=1
    )
    promised = ((last.damping - 1) * step @ step - gradient @ step) / 2
    new = residual(v + step)
    fall = -(step @ (2 * v + step) + (new - r) @ (new + r)) / 2
    ratio = jnp.where(jnp.isfinite(fall), fall / promised, -1.0)
    # This much more damping about halves the step (Hebden's estimate).
    halving = step @ step / jnp.sum(solve_triangular(root, step, lower=True) ** 2)
    damping = jnp.where(
        ratio > 0.25,
        jnp.maximum(1.0, last.damping * jnp.where(ratio > 0.75, 0.1, 0.7)),
        last.damping + halving,
    )
    return _Trial(step, damping, ratio > 1e-3, last.number + 1)
