"""One RK4 step of dx/dt = f(x), its tangent-linear model and its adjoint.

The tangent-linear code differentiates `step` line by line. The adjoint code transposes those lines
and takes them in reverse order. Both need the four states at which f was evaluated.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.floating]
Tendency = Callable[[Vector], Vector]  # x ↦ f(x)
Product = Callable[[Vector, Vector], Vector]  # x, v ↦ f′(x) v, or f′(x)ᵀ v


def step(f: Tendency, x: Vector, dt: float) -> Vector:
    """M(x), for the tendency `f` and the time step `dt`."""
    k1 = f(x)
    k2 = f(x + dt / 2 * k1)
    k3 = f(x + dt / 2 * k2)
    k4 = f(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def stages(f: Tendency, x: Vector, dt: float) -> tuple[Vector, Vector, Vector, Vector]:
    """The states at which `step` evaluates f."""
    x2 = x + dt / 2 * f(x)
    x3 = x + dt / 2 * f(x2)
    x4 = x + dt * f(x3)
    return x, x2, x3, x4


def tangent(f: Tendency, f_tangent: Product, x: Vector, dx: Vector, dt: float) -> Vector:
    """M′(x) dx, where `f_tangent(x, v)` is f′(x) v."""
    x1, x2, x3, x4 = stages(f, x, dt)
    dk1 = f_tangent(x1, dx)
    dk2 = f_tangent(x2, dx + dt / 2 * dk1)
    dk3 = f_tangent(x3, dx + dt / 2 * dk2)
    dk4 = f_tangent(x4, dx + dt * dk3)
    return dx + dt / 6 * (dk1 + 2 * dk2 + 2 * dk3 + dk4)


def adjoint(f: Tendency, f_adjoint: Product, x: Vector, weights: Vector, dt: float) -> Vector:
    """M′(x)ᵀ weights, where `f_adjoint(x, v)` is f′(x)ᵀ v."""
    x1, x2, x3, x4 = stages(f, x, dt)
    # Each k is used twice, in the final sum and by the next stage, so its weight has two terms.
    w4 = f_adjoint(x4, dt / 6 * weights)
    w3 = f_adjoint(x3, dt / 3 * weights + dt * w4)
    w2 = f_adjoint(x2, dt / 3 * weights + dt / 2 * w3)
    w1 = f_adjoint(x1, dt / 6 * weights + dt / 2 * w2)
    return weights + w1 + w2 + w3 + w4  # dx is used five times
