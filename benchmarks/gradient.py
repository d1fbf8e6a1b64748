"""The price of a 4D-Var gradient in forward runs of the same cost. The target is at most 4."""

import sys
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from _timing import warm_seconds
from jax import Array, lax

from jaxda.models import Lorenz96, Vorticity

TARGET = 4.0
STEPS_BETWEEN_OBSERVATIONS = 4

Model = Callable[[Array], Array]


def advance(model: Model, state: Array, steps: int) -> Array:
    return lax.scan(lambda x, _: (model(x), None), state, length=steps)[0]


def cases() -> Iterator[tuple[str, Model, Array, int]]:
    """A name, a model, a state on its attractor, and the observation times in the window."""
    rng = np.random.default_rng(0)
    for size in (40, 4000):
        state = advance(Lorenz96(), jnp.asarray(rng.normal(size=size)), 200)
        for times in (4, 25):
            yield f"Lorenz-96, n = {size}", Lorenz96(), state, times
    for size in (32, 64, 128):
        model = Vorticity(size)
        state = advance(model, jnp.asarray(rng.normal(size=(size, size))), 100)
        yield f"vorticity, {size} × {size}", model, state, 5


def window_cost(model: Model, background: Array, times: int) -> Callable[[Array], Array]:
    """J of the whitened increment, with every second variable observed."""
    values = np.random.default_rng(1).normal(size=(times, background.size // 2))

    def cycle(state: Array, observed: Array) -> tuple[Array, Array]:
        state = advance(model, state, STEPS_BETWEEN_OBSERVATIONS)
        return state, jnp.sum((state.ravel()[::2] - observed) ** 2)

    def cost(control: Array) -> Array:
        misfits = lax.scan(cycle, background + 0.5 * control, jnp.asarray(values))[1]
        return (jnp.sum(control**2) + jnp.sum(misfits)) / 2

    return cost


def repeated(
    evaluate: Callable[[Array], tuple[Array, Array]], start: Array, calls: int
) -> Callable:
    """Calls in one compiled loop, as a minimiser makes them, so that no dispatch is timed."""

    def one(control: Array, _: None) -> tuple[Array, None]:
        value, direction = evaluate(control)
        return control + 1e-30 * (value + direction), None

    loop = jax.jit(lambda control: lax.scan(one, control, length=calls)[0])
    return lambda: loop(start)


def measure(cost: Callable[[Array], Array], control: Array, calls: int) -> list[float]:
    """The seconds for one value, and for one value with its gradient."""
    forward = repeated(lambda v: (cost(v), v), control, calls)
    gradient = repeated(jax.value_and_grad(cost), control, calls)
    # Many short timings: the median then leaves out those that another process interrupted.
    return [total / calls for total in warm_seconds(forward, gradient, repeats=51)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{'float64':24}{'steps':>6}{'forward, µs':>14}{'gradient, µs':>14}{'ratio':>7}")
    worst = 0.0
    for name, model, state, times in cases():
        steps = times * STEPS_BETWEEN_OBSERVATIONS
        calls = max(1, 100_000 // (steps * state.size))
        forward, gradient = measure(window_cost(model, state, times), jnp.zeros_like(state), calls)
        worst = max(worst, ratio := gradient / forward)
        print(f"{name:24}{steps:6}{forward * 1e6:14.0f}{gradient * 1e6:14.0f}{ratio:7.2f}")
    if worst > TARGET:
        sys.exit(f"A gradient costs {worst:.1f} forward runs, and the target is {TARGET:g}.")


if __name__ == "__main__":
    main()
