"""Covariances that are a function of the distance between places."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxda.core.arrays import floats, non_negative, positive_number
from jaxda.core.covariance.base import Covariance
from jaxda.core.places import Points, require_points
from jaxda.errors import InputError
from jaxda.linalg.roots import safe_sqrt


class _Kernel(Covariance):
    """std × correlation(distance / length) × std, evaluated as a matrix when it is needed."""

    positions: Float[Array, "n d"]
    std: Float[Array, " n"]
    length: Float[Array, ""]

    def __init__(self, places: Points, *, std: ArrayLike, length: ArrayLike) -> None:
        self.positions = floats(require_points(places, "places").embedding())
        std = non_negative(std, "std")
        if std.shape not in ((), (len(places),)):
            raise InputError(
                f"`std` must be one number or one for each of the {len(places)} places, "
                f"but has shape {std.shape}."
            )
        self.std = std
        self.length = positive_number(length, "length")

    @abc.abstractmethod
    def _correlation(self, r: Array) -> Array:
        """The correlation at r lengths."""

    @property
    def size(self) -> int:
        return self.positions.shape[-2]

    def submatrix(self, index: Array) -> Array:
        x = lax.stop_gradient(self.positions)[index]
        distance = safe_sqrt(jnp.sum((x[:, None] - x[None, :]) ** 2, axis=-1))
        std = jnp.broadcast_to(self.std, (self.size,))[index]
        return jnp.outer(std, std) * self._correlation(distance / self.length)

    def _scale(self, factor: Array) -> Covariance:
        return eqx.tree_at(lambda kernel: kernel.std, self, factor * self.std)


class Matern(_Kernel):
    """Matérn covariance. With s = √(2ν) × distance / `length`, the correlation is

    exp(−s), (1 + s) exp(−s) and (1 + s + s²/3) exp(−s) for `smoothness` ν = 0.5, 1.5 and 2.5.
    """

    smoothness: float = eqx.field(static=True)

    def __init__(
        self, places: Points, *, std: ArrayLike, length: ArrayLike, smoothness: float = 1.5
    ) -> None:
        if smoothness not in (0.5, 1.5, 2.5):
            raise InputError(f"`smoothness` must be 0.5, 1.5 or 2.5, not {smoothness}.")
        super().__init__(places, std=std, length=length)
        self.smoothness = float(smoothness)

    def _correlation(self, r: Array) -> Array:
        s = (2 * self.smoothness) ** 0.5 * r
        polynomial = {0.5: 1.0, 1.5: 1 + s, 2.5: 1 + s + s**2 / 3}[self.smoothness]
        return jnp.exp(-s) * polynomial


class SquaredExponential(_Kernel):
    """Covariance with the Gaussian correlation exp(−distance² / 2 `length`²)."""

    def _correlation(self, r: Array) -> Array:
        return jnp.exp(-(r**2) / 2)
