"""Where state variables and observations are, and the distances between them."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxda.core.arrays import HostArray, first_where, on_host
from jaxda.errors import InputError

EARTH_RADIUS = 6_371_000.0


class Points(eqx.Module):
    """Places on a line, in a plane or in space, with `coordinates` of shape (n,) or (n, d).

    `period` is one number for every axis, or one entry an axis with None where the axis does not
    wrap. Distances go the short way round.
    """

    _coordinates: HostArray = eqx.field(static=True)
    period: tuple[float | None, ...] = eqx.field(static=True)

    def __init__(
        self, coordinates: ArrayLike, period: float | Sequence[float | None] | None = None
    ) -> None:
        array = on_host(coordinates, "coordinates")
        if array.ndim not in (1, 2) or array.size == 0:
            raise InputError(f"`coordinates` must have shape (n,) or (n, d), not {array.shape}.")
        array = array.reshape(len(array), -1)
        self._coordinates = HostArray(array)
        self.period = _periods(period, array.shape[1])

    @property
    def coordinates(self) -> np.ndarray:
        """Shape (n, d)."""
        return self._coordinates.values

    @property
    def space(self) -> str:
        """In words. Distances exist only between places for which it is the same."""
        return f"{len(self.period)}-D points with period {self.period}"

    def __len__(self) -> int:
        return len(self.coordinates)

    def embedding(self) -> np.ndarray:
        """Euclidean positions, with each periodic axis bent into a circle of that length.

        A correlation function of the distances between these is positive definite, which one of
        the distances along the circle need not be.
        """
        columns = []
        for x, period in zip(self.coordinates.T, self.period, strict=True):
            if period is None:
                columns.append(x - x.mean())
            else:
                radius = period / (2 * np.pi)
                columns += [radius * np.cos(x / radius), radius * np.sin(x / radius)]
        return np.stack(columns, axis=1)


class SpherePoints(Points):
    """Places on a sphere, in degrees. Longitudes may lie in any range.

    Distances are chords, in the unit of `radius`: metres on the Earth by default. A chord is 0.1%
    shorter than the great circle at 1,000 km. `coordinates` are Cartesian.
    """

    radius: float = eqx.field(static=True)

    def __init__(
        self, *, latitude: ArrayLike, longitude: ArrayLike, radius: float = EARTH_RADIUS
    ) -> None:
        north, east = on_host(latitude, "latitude"), on_host(longitude, "longitude")
        if north.shape != east.shape:
            raise InputError(
                f"`latitude` has shape {north.shape} but `longitude` has {east.shape}. "
                "For a grid, pass the two arrays that `numpy.meshgrid` gives."
            )
        north, east = north.ravel(), east.ravel()
        if (abs(north) > 90).any():
            (i,) = first_where(abs(north) > 90)
            raise InputError(f"`latitude` must be within ±90, but is {north[i]} at index {i}.")
        if not 0 < radius < math.inf:
            raise InputError(f"`radius` must be positive and finite, not {radius}.")
        phi, lam = np.radians(north), np.radians(east % 360)
        unit = [np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)]
        super().__init__(radius * np.stack(unit, axis=1))
        self.radius = float(radius)

    @property
    def space(self) -> str:
        return f"points on a sphere of radius {self.radius}"


def _periods(period: Any, axes: int) -> tuple[float | None, ...]:
    given = [period] * axes if np.ndim(period) == 0 else list(period)
    if len(given) != axes:
        raise InputError(f"`period` has {len(given)} entries, but the points have {axes} axes.")
    if not all(length is None or length > 0 for length in given):
        raise InputError(f"`period` must be positive, or None for no wrapping, not {period}.")
    return tuple(
        None if length is None or length == math.inf else float(length) for length in given
    )


def require_points(value: Any, name: str) -> Points:
    """The value, if it is a set of places."""
    if not isinstance(value, Points):
        raise InputError(
            f"`{name}` must be Points(coordinates) or SpherePoints(...), "
            f"not {type(value).__name__}."
        )
    return value


def squared_distance(a: Any, b: Any, period: tuple[float | None, ...]) -> Any:
    """Between positions along the last axis, the short way round. For NumPy and JAX alike."""
    total = 0.0
    for axis, length in enumerate(period):
        gap = a[..., axis] - b[..., axis]
        if length is not None:
            gap = gap - length * (gap / length).round()
        total = total + gap * gap
    return total
