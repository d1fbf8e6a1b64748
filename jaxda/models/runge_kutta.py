"""Time stepping for models given by a tendency."""

from collections.abc import Callable

from jaxtyping import Array


def rk4(tendency: Callable[[Array], Array], x: Array, dt: float) -> Array:
    """One step of the classical fourth-order Runge-Kutta scheme."""
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
