"""Conjugate gradients, and a preconditioner made of the directions that earlier solves took."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, " m"]
Operator = Callable[[Vector], Vector]


class Directions(NamedTuple):
    """Rows zᵢ and their images yᵢ = Azᵢ, with zᵢ·yⱼ = δᵢⱼ. Unused rows are zero."""

    steps: Float[Array, "... k m"]
    images: Float[Array, "... k m"]


class Solution(NamedTuple):
    x: Vector
    iterations: Array
    directions: Directions


def conjugate_gradients(
    product: Operator,
    rhs: Vector,
    precondition: Operator,
    *,
    tolerance: Array,
    max_iterations: int,
    kept: int,
) -> Solution:
    """Solve Ax = rhs, for a positive definite A, until the residual's norm is below `tolerance`.

    Each direction is made conjugate to the last `kept`, and not just to the last one. Round-off
    would otherwise bring the leading eigenvectors back again and again.
    """

    def iterate(carry: tuple[Solution, Vector, Array]) -> tuple[Solution, Vector, Array]:
        (x, iteration, (steps, images)), residual, _ = carry
        step = precondition(residual)
        step -= (images @ step) @ steps
        image = product(step)
        curvature = step @ image
        sound = (curvature > 0) & jnp.isfinite(curvature)
        step, image = (jnp.where(sound, each * lax.rsqrt(curvature), 0) for each in (step, image))
        length, row = step @ residual, iteration % kept
        directions = Directions(steps.at[row].set(step), images.at[row].set(image))
        solution = Solution(x + length * step, iteration + 1, directions)
        return solution, residual - length * image, sound

    def unfinished(carry: tuple[Solution, Vector, Array]) -> Array:
        solution, residual, sound = carry
        large = jnp.linalg.norm(residual) > tolerance
        return sound & large & (solution.iterations < max_iterations)

    none = jnp.zeros((kept, len(rhs)), rhs.dtype)
    first = Solution(jnp.zeros_like(rhs), jnp.zeros((), int), Directions(none, none))
    return lax.while_loop(unfinished, iterate, (first, rhs, jnp.array(True)))[0]


def approximate_inverse(solves: Directions, vector: Vector) -> Vector:
    """Apply an estimate of A⁻¹ from the directions of several solves, stacked newest first.

    It is the identity, corrected solve by solve to be exact on the images: the limited-memory
    preconditioner of Gratton, Sartenaer and Tshimanga (2011). It stays positive definite even if
    A has changed between the solves.
    """
    if not len(solves.steps):
        return vector
    steps, images = solves.steps[0], solves.images[0]
    older = Directions(solves.steps[1:], solves.images[1:])
    along = steps @ vector
    rest = approximate_inverse(older, vector - along @ images)
    return rest + (along - images @ rest) @ steps
