"""A linear map with a transpose of its own, which keeps every mode of differentiation."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

Linear = Callable[[Array], Array]


def add_product(base: Array, apply: Linear, transpose: Linear, vector: Array) -> Array:
    """b + Av, where reverse mode calls `transpose` for Aᵀ. Both may close over traced arrays.

    `jax.custom_vjp` would rule out forward mode. `lax.custom_linear_solve` takes a transpose and
    rules out nothing, and b + Av is the lower part of the solution of [I 0; −A I] z = [v; b].
    """

    def shear(z: Array, sign: int) -> Array:
        upper, lower = jnp.split(z, [len(vector)])
        return jnp.concatenate([upper, lower + sign * apply(upper)])

    def transposed_shear(z: Array) -> Array:
        upper, lower = jnp.split(z, [len(vector)])
        return jnp.concatenate([upper + transpose(lower), lower])

    solution = lax.custom_linear_solve(
        lambda z: shear(z, -1),
        jnp.concatenate([vector, base]),
        solve=lambda _, z: shear(z, 1),
        transpose_solve=lambda _, z: transposed_shear(z),
    )
    return jnp.split(solution, [len(vector)])[1]
