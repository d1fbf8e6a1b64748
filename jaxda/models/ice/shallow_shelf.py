"""The discrete shallow-shelf force balance and its nonlinear solve.

Speeds live on the n + 1 edges of n cells. The balance is the gradient of a convex energy, so
its Jacobian is tridiagonal and positive definite, and its solution is unique.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxda.linalg.tridiagonal import solve_tridiagonal

SOLUTION = "sliding"
"""The name by which `jax.checkpoint` can keep the solution, so as not to iterate again."""


class PowerLaw(NamedTuple):
    """The force `coefficient |rate|^exponent`, signed, and linear for rates below `floor`.

    An exponent of None is 1, known while compiling.
    """

    coefficient: Array
    exponent: Array | None
    floor: Array

    def size(self, rate: Array) -> Array:
        return jnp.sqrt(rate**2 + self.floor**2)

    def secant(self, rate: Array) -> Array:
        if self.exponent is None:
            return self.coefficient
        return self.coefficient * jnp.exp((self.exponent - 1) * jnp.log(self.size(rate)))

    def force(self, rate: Array) -> Array:
        return self.secant(rate) * rate

    def tangent(self, rate: Array, direction: Array | None) -> Array:
        """The force's derivative if `direction` is rate / size or None, and the secant if 0."""
        if self.exponent is None:
            return self.coefficient
        excess = self.exponent - 1
        if direction is not None:
            return self.secant(rate) * (1 + excess * direction * rate / self.size(rate))
        square = rate**2 + self.floor**2
        return self.coefficient * _power(square, excess / 2) * (1 + excess * rate**2 / square)

    def turn(self, rate: Array, direction: Array, change: Array) -> Array:
        """Newton's update of `direction`, from the equation size × direction = rate."""
        size = self.size(rate)
        return jnp.clip((rate + (1 - direction * rate / size) * change) / size, -1, 1)


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    """Of a positive base. A linear law's exponent is 0, and is spared the logarithm."""
    return lax.cond(
        exponent == 0, lambda: jnp.ones_like(base), lambda: jnp.exp(exponent * jnp.log(base))
    )


@_power.defjvp
def _power_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (base, exponent), power = primals, _power(*primals)
    return power, power * (exponent / base * tangents[0] + jnp.log(base) * tangents[1])


class Bands(NamedTuple):
    """A tridiagonal matrix."""

    lower: Array
    diagonal: Array
    upper: Array


class Balance(NamedTuple):
    """Forces per unit width on each edge: membrane + drag = load, unless its speed is held."""

    cell_length: Float[Array, " n"]
    membrane: PowerLaw  # of the strain rate in each cell
    drag: PowerLaw  # of the speed on each edge
    load: Float[Array, " n+1"]
    held: Float[Array, " n+1"]  # 1 where the speed is prescribed, else 0
    held_speed: Float[Array, " n+1"]

    def strain_rate(self, speed: Array) -> Array:
        return jnp.diff(speed) / self.cell_length

    def residual(self, speed: Array) -> Array:
        tension = jnp.pad(self.membrane.force(self.strain_rate(speed)), 1)
        imbalance = self.drag.force(speed) - jnp.diff(tension) - self.load
        return jnp.where(self.held > 0, speed - self.held_speed, imbalance)

    def bands(self, speed: Array, directions: tuple = (None, None)) -> Bands:
        """The linearised balance, as if no speed were held. By default, the exact Jacobian."""
        stiffness = self.membrane.tangent(self.strain_rate(speed), directions[0]) / self.cell_length
        diagonal = self.drag.tangent(speed, directions[1])
        diagonal += jnp.pad(stiffness, (1, 0)) + jnp.pad(stiffness, (0, 1))
        return Bands(-stiffness, diagonal, -stiffness)

    def solve(self, bands: Bands, rhs: Array) -> Array:
        """Solve with the rows of the held speeds replaced by those of the identity."""
        held = self.held > 0
        lower, upper = jnp.where(held[1:], 0, bands.lower), jnp.where(held[:-1], 0, bands.upper)
        return solve_tridiagonal(lower, jnp.where(held, 1, bands.diagonal), upper, rhs)


class _Iterate(NamedTuple):
    speed: Array
    directions: tuple[Array, Array]
    change: Array
    number: Array


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def solve_balance(
    balance: Balance, guess: Float[Array, " n+1"], tolerance: float, max_iterations: int
) -> Float[Array, " n+1"]:
    """The speeds that satisfy the balance, or NaN if the iteration does not converge.

    Newton's method diverges on a cube root. This is the primal-dual variant (Chan, Golub and
    Mulet 1999), which carries the direction of each force as an unknown of its own, kept within
    [-1, 1]: it starts as Picard's iteration, ends as Newton's and needs no line search. It
    stops once no speed changes by more than `tolerance` × (that speed + 1 m/yr).

    A linear balance with an end held takes one solve.
    """
    iterated = partial(_iterate, balance, guess, tolerance, max_iterations)
    if balance.membrane.exponent is not None:
        return iterated()

    def direct() -> Array:
        linear = balance._replace(drag=balance.drag._replace(exponent=None))
        load = jnp.where(balance.held > 0, balance.held_speed, balance.load)
        return linear.solve(linear.bands(guess), load)

    anchored = balance.held[0] + balance.held[-1] > 0
    return lax.cond(anchored & (balance.drag.exponent == 1), direct, iterated)


def _iterate(balance: Balance, guess: Array, tolerance: float, max_iterations: int) -> Array:
    def iterate(state: _Iterate) -> _Iterate:
        speed, directions = state.speed, state.directions
        step = -balance.solve(balance.bands(speed, directions), balance.residual(speed))
        rate, rate_step = balance.strain_rate(speed), balance.strain_rate(step)
        directions = (
            balance.membrane.turn(rate, directions[0], rate_step),
            balance.drag.turn(speed, directions[1], step),
        )
        change = jnp.max(jnp.abs(step) / (jnp.abs(speed) + 1))
        return _Iterate(speed + step, directions, change, state.number + 1)

    def unfinished(state: _Iterate) -> Array:
        return (state.change > tolerance) & (state.number < max_iterations)

    start = jnp.where(balance.held > 0, balance.held_speed, guess)
    picard = jnp.zeros_like(balance.cell_length), jnp.zeros_like(start)
    first = _Iterate(start, picard, jnp.array(jnp.inf, start.dtype), jnp.array(0))
    last = lax.while_loop(unfinished, iterate, first)
    converged = (last.change <= tolerance) & jnp.all(jnp.isfinite(last.speed))
    return jnp.where(converged, last.speed, jnp.nan)


@solve_balance.defjvp
def _implicit_derivative(
    tolerance: float, max_iterations: int, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    balance, guess = primals
    speed = checkpoint_name(solve_balance(balance, guess, tolerance, max_iterations), SOLUTION)
    _, imbalance = jax.jvp(lambda varied: varied.residual(speed), (balance,), (tangents[0],))
    return speed, -balance.solve(balance.bands(speed), imbalance)
