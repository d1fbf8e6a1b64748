"""Time a warm LETKF cycle against a plain `vmap(eigh)` one with the same neighbours, in one run.

Lorenz-96 with 4,000 variables, all observed, 40 members, half-width 7.28, float64. The recurrence's
degree grows with the spread, so cycles are timed from the start and once the filter is settled.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from _timing import warm_seconds
from jax import Array, lax

import jaxda
from jaxda.models import Lorenz96
from jaxda.workflows.twin.experiment import record

SIZE, MEMBERS, HALF_WIDTH, INFLATION = 4000, 40, 7.28, 1.02
CYCLES, SETTLING = 5, 50
LEAST_RATIO, LARGEST_DIFFERENCE = 12.0, 1e-8


@jax.jit
def plain(members: Array, values: Array) -> Array:
    """The filter of Hunt et al. (2007), with one eigendecomposition for each place."""
    offsets = np.arange(-int(2 * HALF_WIDTH), int(2 * HALF_WIDTH) + 1)
    near = (np.arange(SIZE)[:, None] + offsets) % SIZE
    root = jnp.sqrt(jaxda.GaspariCohn(HALF_WIDTH)(offsets) / (MEMBERS - 1))

    def place(x: Array, y: Array, d: Array) -> Array:
        s = root[:, None] * y
        values, vectors = jnp.linalg.eigh(jnp.eye(MEMBERS) + s.T @ s)
        turned = x @ vectors
        return (turned / values) @ ((root * d) @ s @ vectors) + vectors @ (turned / values**0.5)

    def cycle(members: Array, y: Array) -> tuple[Array, None]:
        forecast = jax.vmap(Lorenz96())(members)
        mean = forecast.mean(axis=0)
        x = INFLATION * (forecast - mean).T
        return mean + jax.vmap(place)(x, x[near], (y - mean)[near]).T, None

    return lax.scan(cycle, members, values)[0]


def fast(members: Array, values: Array) -> Array:
    """The whole call, as a user makes it."""
    model, places = Lorenz96(), jaxda.Points(np.arange(SIZE), period=SIZE)
    times = model.dt * np.arange(1, len(values) + 1)
    problem = jaxda.Problem(
        model,
        model.dt,
        background=jaxda.Ensemble(members),
        observations=jaxda.Observations(
            times, values, error=jaxda.Diagonal(std=1.0), locations=places
        ),
        locations=places,
    )
    letkf = jaxda.LETKF(inflation=INFLATION, localization=jaxda.GaspariCohn(HALF_WIDTH))
    return jaxda.assimilate(problem, letkf).final.members


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    start = record(Lorenz96(), jnp.asarray(8 + rng.normal(size=SIZE)), 500, 1)[0]
    values = record(Lorenz96(), start, 1, SETTLING + CYCLES)
    values = (values + rng.normal(size=values.shape)).reshape(-1, CYCLES, SIZE)
    first = settled = start + rng.normal(size=SIZE) + rng.normal(size=(MEMBERS, SIZE))
    for some in values[:-1]:
        settled = fast(settled, some)

    print(f"{'ms a cycle':22}{'jaxda':>8}{'plain':>8}{'ratio':>8}{'difference':>12}")
    differences, ratio = [], 0.0
    for name, *inputs in [
        ("from a spread of 1", first, values[0]),
        ("settled", settled, values[-1]),
    ]:
        ours, theirs = warm_seconds(partial(fast, *inputs), partial(plain, *inputs), repeats=3)
        differences.append(float(jnp.abs(fast(*inputs) - plain(*inputs)).max()))
        ratio, unit = theirs / ours, 1e3 / CYCLES
        print(f"{name:22}{ours * unit:8.1f}{theirs * unit:8.1f}{ratio:8.1f}{differences[-1]:12.1e}")
    print(f"Targets: a settled ratio of {LEAST_RATIO:g}, differences under {LARGEST_DIFFERENCE:g}")
    return int(ratio < LEAST_RATIO or not max(differences) < LARGEST_DIFFERENCE)


if __name__ == "__main__":
    sys.exit(main())
