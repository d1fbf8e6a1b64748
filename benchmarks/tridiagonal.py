"""Time the tridiagonal solve under vmap against its alternatives, in one run."""

import timeit
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxda.linalg.tridiagonal import _thomas, solve_tridiagonal

NODES, MEMBERS = 241, 100


def built_in(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    lower, upper = jnp.pad(lower, (1, 0)), jnp.pad(upper, (0, 1))
    return lax.linalg.tridiagonal_solve(lower, diagonal, upper, rhs[:, None])[:, 0]


def plain_scan(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    return _thomas(jnp.pad(lower, (1, 0)), diagonal, jnp.pad(upper, (0, 1)), rhs)


def gradient(solve: Callable) -> Callable:
    return jax.grad(lambda *arrays: jnp.sum(solve(*arrays) ** 2), argnums=(0, 1, 2, 3))


def seconds(function: Callable, arrays: list[Array]) -> float:
    compiled = jax.jit(jax.vmap(function))
    times = timeit.repeat(lambda: jax.block_until_ready(compiled(*arrays)), number=20, repeat=20)
    return min(times) / 20


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    lower, upper = rng.uniform(-1, 1, (2, MEMBERS, NODES - 1))
    diagonal, rhs = rng.uniform(2, 4, (2, MEMBERS, NODES))
    arrays = [jnp.asarray(array) for array in (lower, diagonal, upper, rhs)]
    solvers = {
        "solve_tridiagonal": solve_tridiagonal,
        "lax.linalg.tridiagonal_solve": built_in,
        "scan, differentiated through": plain_scan,
    }
    times = {
        name: (seconds(f, arrays), seconds(gradient(f), arrays)) for name, f in solvers.items()
    }
    unit = times["solve_tridiagonal"][0]
    print(f"{MEMBERS} systems of {NODES} unknowns, float64; 1.0 = {unit * 1e6:.0f} µs")
    print(f"{'':30}{'solve':>8}{'gradient':>10}")
    for name, (forward, backward) in times.items():
        print(f"{name:30}{forward / unit:8.1f}{backward / unit:10.1f}")


if __name__ == "__main__":
    main()
