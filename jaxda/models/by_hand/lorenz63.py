"""Lorenz-63 with its derivatives. `step` equals `jaxda.models.Lorenz63`."""

from functools import partial
from typing import Any

import numpy as np

from jaxda.models.by_hand import runge_kutta
from jaxda.models.by_hand.runge_kutta import Vector

SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3


def tendency(state: Vector, sigma: float = SIGMA, rho: float = RHO, beta: float = BETA) -> Vector:
    """f(state)."""
    x, y, z = state
    return np.array(
        [
            sigma * (y - x),
            x * (rho - z) - y,
            x * y - beta * z,
        ]
    )


def tendency_tangent(
    state: Vector, change: Vector, sigma: float = SIGMA, rho: float = RHO, beta: float = BETA
) -> Vector:
    """f′(state) change."""
    (x, y, z), (dx, dy, dz) = state, change
    return np.array(
        [
            -sigma * dx + sigma * dy,
            (rho - z) * dx - dy - x * dz,
            y * dx + x * dy - beta * dz,
        ]
    )


def tendency_adjoint(
    state: Vector, weights: Vector, sigma: float = SIGMA, rho: float = RHO, beta: float = BETA
) -> Vector:
    """f′(state)ᵀ weights: each row here is a column of `tendency_tangent`."""
    (x, y, z), (wx, wy, wz) = state, weights
    return np.array(
        [
            -sigma * wx + (rho - z) * wy + y * wz,
            sigma * wx - wy + x * wz,
            -x * wy - beta * wz,
        ]
    )


def step(x: Vector, *, dt: float = 0.01, **constants: Any) -> Vector:
    """M(x), one RK4 step. The constants are `sigma`, `rho` and `beta`."""
    return runge_kutta.step(partial(tendency, **constants), x, dt)


def tangent(x: Vector, dx: Vector, *, dt: float = 0.01, **constants: Any) -> Vector:
    """M′(x) dx, for the step that starts at x."""
    f, f_tangent = partial(tendency, **constants), partial(tendency_tangent, **constants)
    return runge_kutta.tangent(f, f_tangent, x, dx, dt)


def adjoint(x: Vector, weights: Vector, *, dt: float = 0.01, **constants: Any) -> Vector:
    """M′(x)ᵀ weights, for the step that starts at x."""
    f, f_adjoint = partial(tendency, **constants), partial(tendency_adjoint, **constants)
    return runge_kutta.adjoint(f, f_adjoint, x, weights, dt)
