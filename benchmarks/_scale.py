"""Large LETKF problems, and what a process has used."""

import resource
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxda
from jaxda.models import Lorenz96

MEMBERS = 40


def ring(size: int, cycles: int) -> tuple[jaxda.Problem, jaxda.GaspariCohn]:
    """Lorenz-96, all observed: 29 observations near each place."""
    places, model = jaxda.Points(np.arange(size), period=size), Lorenz96()
    start = 3 + np.random.default_rng(0).normal(size=size)
    return _observe_all(model, model.dt, start, places, cycles), jaxda.GaspariCohn(7.28)


def plane(size: int, cycles: int) -> tuple[jaxda.Problem, jaxda.GaspariCohn]:
    """A field that drifts over a periodic square, all observed: 305 near each place."""
    shape = (round(size**0.5),) * 2
    places = jaxda.Grid(shape, periodic=True)
    return _observe_all(_drift, 1.0, np.zeros(shape), places, cycles), jaxda.GaspariCohn(5.0)


def sphere(size: int, cycles: int) -> tuple[jaxda.Problem, jaxda.GaspariCohn]:
    """A latitude-longitude grid, and a quarter as many stations: about 100 near each place."""
    rng, rows, count = np.random.default_rng(0), round((size / 2) ** 0.5), size // 4
    row, column = np.indices((rows, 2 * rows)) + 0.5
    grid = jaxda.SpherePoints(
        latitude=(180 * row / rows - 90).ravel(), longitude=(180 * column / rows).ravel()
    )
    north, east = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    cells = ((north + 90) * rows / 180).astype(int), (east * rows / 180).astype(int)
    observations = jaxda.Observations(
        np.arange(1, cycles + 1),
        rng.normal(size=(cycles, count)),
        operator=jax.tree_util.Partial(_at, cells),
        error=jaxda.Diagonal(std=1.0),
        locations=jaxda.SpherePoints(latitude=north, longitude=east),
    )
    background = jaxda.Gaussian(np.zeros(row.shape), jaxda.Diagonal(std=0.3))
    problem = jaxda.Problem(
        _drift, 1.0, background=background, observations=observations, locations=grid
    )
    return problem, jaxda.GaspariCohn(grid.radius * (100 / count) ** 0.5)


def peak_bytes() -> int:
    """This process's greatest resident memory."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux that figure starts from the parent's.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _observe_all(
    model: object, dt: float, start: np.ndarray, places: jaxda.Points, cycles: int
) -> jaxda.Problem:
    values = start.ravel() + np.random.default_rng(1).normal(size=(cycles, start.size))
    times, unit = dt * np.arange(1, cycles + 1), jaxda.Diagonal(std=1.0)
    return jaxda.Problem(
        model,
        dt,
        background=jaxda.Gaussian(start, jaxda.Diagonal(std=0.3)),
        observations=jaxda.Observations(times, values, error=unit, locations=places),
        locations=places,
    )


def _drift(field: Array, t: Array) -> Array:
    return jnp.roll(field, 1, axis=1)


def _at(cells: tuple[Array, Array], field: Array) -> Array:
    return field[cells]
