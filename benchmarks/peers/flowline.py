"""jaxda's flowline scheme in NumPy, for all the members at once, from a divide to a free front.

The members' tridiagonal systems are joined into one, so each solve is a single call of LAPACK.
What does not change is computed once, and a linear force balance takes one solve.
"""

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dgtsv

from .tasks import Glacier

_ICE, _WATER, _GRAVITY = 917.0, 1028.0, 9.81
_FILM, _SPEED_FLOOR, _STRAIN_FLOOR, _TRACE = 1e-3, 1e-3, 1e-6, 1e-9
_TOLERANCE, _MOST_ITERATIONS = np.finfo(float).eps ** 0.6, 100


class Flowlines:
    """Arrays are members × nodes, or members × edges. `unknowns` counts those solved for."""

    def __init__(self, glacier: Glacier) -> None:
        self.glacier, self.dt, self.unknowns = glacier, 1 / glacier.substeps, 0
        self.spacing = np.diff(glacier.x)
        self.length, self.span = np.diff(_to_edges(glacier.x)), _pad(self.spacing, 1, 1)
        self.friction = self.span * _to_edges(10**glacier.log_friction)
        self.linear = glacier.viscosity is not None and glacier.friction_exponent == 1

    def run(self) -> ndarray:
        """The thickness after each year, as members × years × nodes."""
        thickness, years = self.glacier.thickness, []
        for _ in range(self.glacier.years):
            sliding = np.zeros_like(self.friction)
            for _ in range(self.glacier.substeps):
                thickness, sliding = self._step(thickness, sliding)
            years.append(thickness)
        return np.stack(years, axis=1)

    def _step(self, h: ndarray, guess: ndarray) -> tuple[ndarray, ndarray]:
        dt, balance = self.dt, self.glacier.mass_balance
        surface, grounded = self._flotation(h)
        column = _to_edges(h)
        weight = _ICE * _GRAVITY * column
        slope = _pad(np.diff(surface) / self.spacing, 1, 1)
        slope[:, -1] = slope[:, -2]
        stress = -weight * slope
        load, draft = self.span * stress, np.maximum(h[:, -1] - surface[:, -1], 0)
        load[:, -1] = _GRAVITY / 2 * (_ICE * h[:, -1] ** 2 - _WATER * draft**2)
        sliding, stiffness, drag = self._slide(h, grounded * self.friction, load, guess)

        softness = 0.4 * self.glacier.rate_factor * grounded * column * stress * stress
        deformation = softness * stress
        speed = sliding + deformation
        section = self._upwind(h, speed)
        flux, rate = section * speed, dt / self.length
        afloat = 1 - grounded
        rise = 1 - _ICE / _WATER * afloat[:, :-1] * afloat[:, 1:]
        change = np.maximum(dt * balance - rate * np.diff(flux), -h)

        give = rate * rise
        extra = section * self._solve_held(
            -stiffness - weight[:, 1:] * give * section[:, :-1],
            drag + _both_sides(stiffness) + weight * _both_sides(give) * section,
            -stiffness - weight[:, :-1] * give * section[:, 1:],
            -weight * np.diff(_pad(rise * change, 1, 1)),
        )
        change -= rate * np.diff(extra)

        diffusion = (3 * section * softness * weight)[:, 1:-1] / self.spacing
        wave = section / (section + 1) * (sliding + 5 * deformation)
        right, left = np.maximum(wave[:, 1:], 0), np.maximum(-wave[:, :-1], 0)
        right[:, :-1] += rise[:, :-1] * diffusion
        left[:, 1:] += rise[:, 1:] * diffusion
        change = self._solve(
            -rate[1:] * right[:, :-1], 1 + rate * (left + right), -rate[:-1] * left[:, 1:], change
        )
        flux += extra
        flux[:, 1:] += right * change
        flux[:, :-1] -= left * change
        flux = _limit(flux, h + dt * np.maximum(balance, 0), rate)
        return np.maximum(h - rate * np.diff(flux) + dt * balance, 0), sliding

    def _flotation(self, h: ndarray) -> tuple[ndarray, ndarray]:
        """The surface, and the grounded fraction at the edges."""
        bed, draft = self.glacier.bed, _ICE / _WATER * h
        excess = bed + draft
        before, after, aground = excess[:, :-1], excess[:, 1:], excess >= 0
        grounded, crosses = aground[:, :-1].astype(float), aground[:, :-1] != aground[:, 1:]
        before, after = before[crosses], after[crosses]
        grounded[crosses] = np.maximum(before, after) / np.abs(after - before)
        return np.maximum(bed, -draft) + h, _repeat_ends(grounded)

    def _slide(
        self, h: ndarray, friction: ndarray, load: ndarray, speed: ndarray
    ) -> tuple[ndarray, ndarray, ndarray]:
        """The sliding, by the primal-dual Newton iteration, and the two tangents there."""
        glacier, h = self.glacier, np.maximum(h, _FILM)
        if glacier.viscosity is None:
            membrane = _Law(2 * glacier.rate_factor ** (-1 / 3) * h, 1 / 3, _STRAIN_FLOOR)
        else:
            membrane = _Law(4 * glacier.viscosity * h, 1.0, _STRAIN_FLOOR)
        if self.linear:
            stiffness = membrane.coefficient / self.length
            diagonal = friction + _both_sides(stiffness)
            return self._solve_held(-stiffness, diagonal, -stiffness, load), stiffness, friction

        bed = _Law(friction, 1 / glacier.friction_exponent, _SPEED_FLOOR)
        for _ in range(_MOST_ITERATIONS):
            tension, stiffness = membrane.at(np.diff(speed) / self.length)
            force, drag = bed.at(speed)
            stiffness /= self.length
            imbalance = load + np.diff(_pad(tension, 1, 1)) - force
            diagonal = drag + _both_sides(stiffness)
            step = self._solve_held(-stiffness, diagonal, -stiffness, imbalance)
            change, speed = np.max(np.abs(step) / (np.abs(speed) + 1)), speed + step
            if change <= _TOLERANCE:
                stiffness = membrane.at(np.diff(speed) / self.length, exact=True)[1] / self.length
                return speed, stiffness, bed.at(speed, exact=True)[1]
            membrane.turn(np.diff(step) / self.length)
            bed.turn(step)
        raise ArithmeticError("The sliding did not converge.")

    def _upwind(self, h: ndarray, speed: ndarray) -> ndarray:
        slopes = _repeat_ends(np.diff(h) / self.spacing)
        before, after, squares = slopes[:, :-1], slopes[:, 1:], slopes * slopes
        floor = np.append(self.spacing, self.spacing[-1]) ** -2.0
        slope = (before + after) * (before * after + floor)
        slope /= squares[:, :-1] + squares[:, 1:] + 2 * floor
        forward = _pad(h + slope * (self.span[1:] / 2), 1, 0)
        backward = _pad(h - slope * (self.span[:-1] / 2), 0, 1)
        return np.maximum(np.where(speed < 0, backward, forward), 0)

    def _solve_held(
        self, lower: ndarray, diagonal: ndarray, upper: ndarray, rhs: ndarray
    ) -> ndarray:
        """With the first unknown, at the divide, held at zero."""
        return _pad(self._solve(lower[:, 1:], diagonal[:, 1:], upper[:, 1:], rhs[:, 1:]), 1, 0)

    def _solve(self, lower: ndarray, diagonal: ndarray, upper: ndarray, rhs: ndarray) -> ndarray:
        lower, upper = (_pad(band, 0, 1).ravel()[:-1] for band in (lower, upper))
        bands = lower, diagonal.ravel(), upper
        *_, x, info = dgtsv(*bands, rhs.ravel(), True, True, True, True)  # may overwrite all four
        if info:
            raise ArithmeticError("A tridiagonal system is singular.")
        self.unknowns += x.size
        return x.reshape(rhs.shape)


class _Law:
    """A power law that is linear below `floor`, and the direction that the iteration carries."""

    def __init__(self, coefficient: ndarray, exponent: float, floor: float) -> None:
        self.coefficient, self.exponent, self.floor = coefficient, exponent, floor
        self.direction: ndarray | float = 0.0

    def at(self, rate: ndarray, exact: bool = False) -> tuple[ndarray, ndarray]:
        """The force and its tangent."""
        self.size = np.sqrt(rate * rate + self.floor**2)
        self.unit = rate / self.size
        self.aligned = (self.unit if exact else self.direction) * self.unit
        secant = self.coefficient * self.size ** (self.exponent - 1)
        return secant * rate, secant * (1 + (self.exponent - 1) * self.aligned)

    def turn(self, change: ndarray) -> None:
        self.direction = np.clip(self.unit + (1 - self.aligned) * change / self.size, -1, 1)


def _limit(flux: ndarray, held: ndarray, rate: ndarray) -> ndarray:
    """Scale down the fluxes that take more from a cell than it holds or is sure to get."""
    rightward, leftward = np.maximum(flux, 0), np.minimum(flux, 0)
    taken = rate * (rightward[:, 1:] - leftward[:, :-1])
    share, available = np.ones((len(flux), flux.shape[1] + 1)), held
    for again in (True, False):
        share[:, 1:-1] = np.where(taken > available, available / (taken + _TRACE), 1)
        right, left = rightward * share[:, :-1], leftward * share[:, 1:]
        if again:
            available = held + rate * (right[:, :-1] - left[:, 1:])
    return right + left


def _pad(array: ndarray, before: int, after: int) -> ndarray:
    """With zeros, and at a fraction of the cost of `np.pad`."""
    zero = np.zeros((*array.shape[:-1], 1))
    return np.concatenate([zero] * before + [array] + [zero] * after, axis=-1)


def _repeat_ends(array: ndarray) -> ndarray:
    return np.concatenate([array[..., :1], array, array[..., -1:]], axis=-1)


def _to_edges(nodal: ndarray) -> ndarray:
    padded = _repeat_ends(nodal)
    return (padded[..., :-1] + padded[..., 1:]) / 2


def _both_sides(cells: ndarray) -> ndarray:
    """At each edge, the sum over the cells that it bounds."""
    padded = _pad(cells, 1, 1)
    return padded[:, :-1] + padded[:, 1:]
