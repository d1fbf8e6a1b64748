"""Lorenz-96 with its derivatives. `step` equals `jaxda.models.Lorenz96`."""

import numpy as np

from jaxda.errors import InputError
from jaxda.models.by_hand import runge_kutta
from jaxda.models.by_hand.runge_kutta import Vector

# With r = _ring(x), r[BACK2] holds x[i − 2] for every i, and so on. It is cheaper than np.roll.
BACK2, BACK1, NEXT1, NEXT2 = slice(0, -4), slice(1, -3), slice(3, -1), slice(4, None)


def _ring(x: Vector) -> Vector:
    return np.concatenate((x[-2:], x, x[:2]))


def tendency(x: Vector, forcing: float | Vector = 8.0) -> Vector:
    """fᵢ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F."""
    r = _ring(x)
    return (r[NEXT1] - r[BACK2]) * r[BACK1] - x + forcing


def tendency_tangent(x: Vector, dx: Vector) -> Vector:
    """f′(x) dx, by the product rule."""
    r, dr = _ring(x), _ring(dx)
    return (dr[NEXT1] - dr[BACK2]) * r[BACK1] + (r[NEXT1] - r[BACK2]) * dr[BACK1] - dx


def tendency_adjoint(x: Vector, weights: Vector) -> Vector:
    """f′(x)ᵀ weights: xⱼ collects the weight of each of the four fᵢ in which it appears."""
    r, w = _ring(x), _ring(weights)
    return (
        w[BACK1] * r[BACK2]  # as xᵢ₊₁, where i = j − 1
        - w[NEXT2] * r[NEXT1]  # as xᵢ₋₂, where i = j + 2
        + w[NEXT1] * (r[NEXT2] - r[BACK1])  # as xᵢ₋₁, where i = j + 1
        - weights  # as xᵢ
    )


def step(x: Vector, *, dt: float = 0.05, forcing: float | Vector = 8.0) -> Vector:
    """M(x), one RK4 step."""
    return runge_kutta.step(lambda x: tendency(x, forcing), _checked(x), dt)


def tangent(x: Vector, dx: Vector, *, dt: float = 0.05, forcing: float | Vector = 8.0) -> Vector:
    """M′(x) dx, for the step that starts at x."""
    return runge_kutta.tangent(
        lambda x: tendency(x, forcing), tendency_tangent, _checked(x), dx, dt
    )


def adjoint(
    x: Vector, weights: Vector, *, dt: float = 0.05, forcing: float | Vector = 8.0
) -> Vector:
    """M′(x)ᵀ weights, for the step that starts at x."""
    return runge_kutta.adjoint(
        lambda x: tendency(x, forcing), tendency_adjoint, _checked(x), weights, dt
    )


def _checked(x: Vector) -> Vector:
    x = np.asarray(x)
    if x.ndim != 1 or x.size < 4:
        raise InputError(f"Lorenz-96's state must have shape (n,) with n ≥ 4, not {x.shape}.")
    return x
