"""Tangent-linear and adjoint code written by hand in NumPy, to be read beside a textbook.

For a model M with Jacobian M′ at x, `tangent(x, dx)` is M′ dx and `adjoint(x, weights)` is
M′ᵀ weights. They equal `jax.jvp` and `jax.vjp` of the bundled models. No method uses them.
"""

from jaxda.models.by_hand import friction, lorenz63, lorenz96, runge_kutta, var4d

__all__ = ["friction", "lorenz63", "lorenz96", "runge_kutta", "var4d"]
