"""The sliding of an ice stream as a function of its friction, with the derivatives.

With a given viscosity η and a linear friction law, the shallow-shelf balance

    −∂/∂x (4Hη ∂u/∂x) + C u = −ρgH ∂S/∂x

is a symmetric tridiagonal system A(C) u = b. Differentiating it gives A du = −dA u, so the
tangent-linear model and the adjoint each take one more solve with the same matrix.

The friction C is given at the n nodes. The sliding u lives on the n + 1 edges: the two ends and the
midpoints. `solve` equals the `sliding` of a grounded `Flowline` with `Ice(viscosity=η)`,
`upstream=PrescribedSpeed(inflow)` and a calving front. Units are metres, years and pascals.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from jaxda.errors import InputError
from jaxda.models.by_hand.runge_kutta import Vector


class Stream(NamedTuple):
    """All that is held fixed: the geometry at the nodes `x`, the ice, and the upstream speed."""

    x: Vector
    thickness: Vector
    surface: Vector
    viscosity: float | Vector
    inflow: float = 0.0
    density: float = 917.0
    water_density: float = 1028.0
    gravity: float = 9.81


def solve(friction: Vector, stream: Stream) -> Vector:
    """u(C). The first edge moves at `inflow`, and the other n are the unknowns."""
    matrix = _matrix(friction, stream)
    return np.append(stream.inflow, solveh_banded(matrix, _load(stream)))


def tangent(friction: Vector, d_friction: Vector, stream: Stream) -> Vector:
    """u′(C) dC."""
    u = solve(friction, stream)
    d_drag = _span(stream) * _to_edges(d_friction)
    imbalance = d_drag * u  # dA u, since only A's diagonal depends on C
    du = solveh_banded(_matrix(friction, stream), -imbalance[1:])
    return np.append(0.0, du)


def adjoint(friction: Vector, weights: Vector, stream: Stream) -> Vector:
    """u′(C)ᵀ weights: the lines of `tangent`, transposed, from last to first."""
    u = solve(friction, stream)
    w_du = weights[1:]
    w_imbalance = np.append(0.0, -solveh_banded(_matrix(friction, stream), w_du))  # Aᵀ = A
    w_drag = w_imbalance * u
    return _to_edges_adjoint(_span(stream) * w_drag)


def _matrix(friction: Vector, stream: Stream) -> Vector:
    """A(C) for edges 1 to n, as its upper diagonal and its diagonal."""
    if np.shape(friction) != np.shape(stream.x) or not np.all(np.asarray(friction) >= 0):
        raise InputError(f"`friction` must be {len(stream.x)} numbers ≥ 0, one for each node.")
    stiffness = _stiffness(stream)
    drag = _span(stream) * _to_edges(friction)
    return np.stack([-stiffness, drag[1:] + stiffness + np.append(stiffness[1:], 0.0)])


def _load(stream: Stream) -> Vector:
    """b: the driving force on edges 1 to n, the pull of the inflow, and that of the cliff."""
    H, S, g = stream.thickness, stream.surface, stream.gravity
    driving = -stream.density * g * (H[:-1] + H[1:]) / 2 * np.diff(S)
    draft = max(H[-1] - S[-1], 0.0)
    cliff = g / 2 * (stream.density * H[-1] ** 2 - stream.water_density * draft**2)
    load = np.append(driving, cliff)
    load[0] += _stiffness(stream)[0] * stream.inflow
    return load


def _stiffness(stream: Stream) -> Vector:
    """4Hη / Δx of the n cells, each of which joins two edges like a dashpot."""
    return 4 * stream.thickness * stream.viscosity / np.diff(_to_edges(stream.x))


def _span(stream: Stream) -> Vector:
    """The length of bed under each edge, which is none at the two ends."""
    return np.pad(np.diff(stream.x), 1)


def _to_edges(nodal: Vector) -> Vector:
    padded = np.pad(nodal, 1, mode="edge")
    return (padded[:-1] + padded[1:]) / 2


def _to_edges_adjoint(weights: Vector) -> Vector:
    nodal = (weights[:-1] + weights[1:]) / 2
    nodal[[0, -1]] += weights[[0, -1]] / 2  # the end nodes were also copied into the padding
    return nodal
