"""Strong-constraint 4D-Var's cost, and its gradient by the backward sweep.

    J(x₀) = ½ (x₀ − xᵇ)ᵀ B⁻¹ (x₀ − xᵇ) + ½ Σₖ (H xₖ − yₖ)ᵀ R⁻¹ (H xₖ − yₖ),    xₖ₊₁ = M(xₖ)

To minimise it: `scipy.optimize.minimize(cost_and_gradient, x0, (window, step, adjoint), jac=True)`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxda.errors import InputError
from jaxda.models.by_hand.runge_kutta import Vector


class Window(NamedTuple):
    """What the cost is made of. The matrices may be dense or sparse: they need `@` and `.T`."""

    background: Vector  # xᵇ
    background_precision: Any  # B⁻¹
    observations: Mapping[int, Vector]  # yₖ for each step k ≥ 0 that is observed
    operator: Any  # H
    observation_precision: Any  # R⁻¹


def cost(x0: Vector, window: Window, step: Callable[[Vector], Vector]) -> float:
    """J(x₀), by one run of the model."""
    return _forward_sweep(x0, window, step)[0]


def cost_and_gradient(
    x0: Vector,
    window: Window,
    step: Callable[[Vector], Vector],
    adjoint: Callable[[Vector, Vector], Vector],
) -> tuple[float, Vector]:
    """J(x₀) and ∇J(x₀), by one run of the model and one of its adjoint.

    From the last step to the first, λₖ = M′(xₖ)ᵀ λₖ₊₁ + Hᵀ R⁻¹ (H xₖ − yₖ).
    Then ∇J = λ₀ + B⁻¹ (x₀ − xᵇ).
    """
    value, trajectory, misfits = _forward_sweep(x0, window, step)
    spread = window.operator.T
    weights: Vector = np.zeros(len(x0))  # λ
    for k in reversed(range(len(trajectory))):
        if k in misfits:
            weights = weights + spread @ misfits[k]
        if k > 0:
            weights = adjoint(trajectory[k - 1], weights)
    return value, weights + window.background_precision @ (x0 - window.background)


def _forward_sweep(
    x0: Vector, window: Window, step: Callable[[Vector], Vector]
) -> tuple[float, list[Vector], dict[int, Vector]]:
    """J, and what the backward sweep needs: every xₖ, and R⁻¹ (H xₖ − yₖ) where observed."""
    if not all(isinstance(k, int | np.integer) and k >= 0 for k in window.observations):
        raise InputError("The keys of `observations` must be step numbers: integers ≥ 0.")
    trajectory = [x0]
    for _ in range(max(window.observations, default=0)):
        trajectory.append(step(trajectory[-1]))

    increment = x0 - window.background
    value = increment @ (window.background_precision @ increment) / 2
    misfits = {}
    for k, y in window.observations.items():
        departure = window.operator @ trajectory[k] - y
        misfits[k] = window.observation_precision @ departure
        value += departure @ misfits[k] / 2
    return float(value), trajectory, misfits
