"""What the variational methods ask of a minimiser.

Every cost here is J(v) = ½‖v‖² + ½‖r(v)‖², where the control v is the departure from the
background in units of its error, and the residual r is the misfit in units of the observations'.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Residual = Callable[[Float[Array, " m"]], Float[Array, " p"]]


class Progress(NamedTuple):
    """How a minimisation went.

    `history[i]` holds ½‖v‖², ½‖r‖² and ‖∇J‖ after i iterations. The last entry fills the rest.
    """

    code: Int[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, "max_iterations+1 3"]

    def diagnostics(self) -> dict[str, Array]:
        return {
            "iterations": self.iterations,
            "cost_background": self.history[:, 0],
            "cost_observations": self.history[:, 1],
            "gradient_norm": self.history[:, 2],
        }


class Minimizer(eqx.Module):
    """A way to minimise J from v = 0."""

    @abc.abstractmethod
    def search(self, residual: Residual, start: Array) -> tuple[Array, Progress]:
        """The best point found. This is never differentiated."""

    @abc.abstractmethod
    def solve_hessian(self, product: Callable[[Array], Array], rhs: Array) -> Array:
        """Solve a linear system with the Hessian, given as a product."""

    def minimize(self, residual: Residual, size: int) -> tuple[Array, Progress]:
        """The minimum, differentiated through ∇J = 0 and not through the iterations."""

        def gradient(v: Array) -> Array:
            r, transpose = jax.vjp(residual, v)
            return v + transpose(r)[0]

        def search(_: object, start: Array) -> tuple[Array, Progress]:
            v, progress = self.search(residual, start)
            return v, jax.tree.map(lambda part: part.astype(float), progress)  # as JAX requires

        v, progress = lax.custom_root(
            gradient, jnp.zeros(size), search, self.solve_hessian, has_aux=True
        )
        code, iterations, history = progress
        return v, Progress(code.astype(jnp.int32), iterations.astype(int), history)


def record(history: Array, iteration: Array, v: Array, r: Array, gradient: Array) -> Array:
    """Write one iteration into the history, and over all that follow it."""
    entry = jnp.stack([v @ v / 2, r @ r / 2, jnp.linalg.norm(gradient)])
    return jnp.where((jnp.arange(len(history)) >= iteration)[:, None], entry[None, :], history)
