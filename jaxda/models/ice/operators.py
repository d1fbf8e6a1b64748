"""Observation operators for an `IceSheet`, at any positions along it."""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxda.core.arrays import finite, floats, known
from jaxda.errors import InputError
from jaxda.models.ice.ice_sheet import IceSheet, State


class _Profile(eqx.Module):
    """A quantity along the flowline, interpolated linearly to the positions `x`.

    For observations that move, leave `x` out and give `Observations` the `inputs={"x": ...}`.
    A position off the flowline is an error, or NaN if it is traced.
    """

    model: IceSheet
    x: Float[Array, " p"] | None

    def __init__(self, model: IceSheet, x: ArrayLike | None = None) -> None:
        if not isinstance(model, IceSheet):
            raise InputError(f"`model` must be an IceSheet, not {type(model).__name__}.")
        self.model = model
        self.x = None if x is None else jnp.atleast_1d(finite(x, "x"))
        nodes, places = known(model.flowline.x), known(self.x)
        if self.x is None or nodes is None or places is None:
            return
        if places.ndim != 1:
            raise InputError(f"`x` must have shape (p,), not {places.shape}.")
        if (outside := (places < nodes[0]) | (places > nodes[-1])).any():
            index = int(np.argmax(outside))
            raise InputError(
                f"`x[{index}]` is {places[index]:g} m, off the flowline, which runs from "
                f"{nodes[0]:g} to {nodes[-1]:g} m."
            )

    @abc.abstractmethod
    def profile(self, state: State, t: ArrayLike | None) -> tuple[Array, Array]:
        """The positions at which the model has the quantity, and its values there."""

    def __call__(self, state: State, inputs: Mapping[str, ArrayLike] | None = None) -> Array:
        inputs = {} if inputs is None else inputs
        if not isinstance(inputs, Mapping) or not set(inputs) <= {"x", "t"}:
            raise InputError('An ice operator\'s `inputs` must be a dict with "x", "t" or both.')
        if (x := inputs.get("x", self.x)) is None:
            raise InputError(f'{type(self).__name__} needs positions: `x`, or "x" in `inputs`.')
        grid, values = self.profile(state, inputs.get("t"))
        return jnp.interp(jnp.atleast_1d(floats(x)), grid, values, left=jnp.nan, right=jnp.nan)


class SurfaceElevation(_Profile):
    """Of the ice, grounded or afloat, and elsewhere of the ground or the sea, m."""

    def profile(self, state: State, t: ArrayLike | None) -> tuple[Array, Array]:
        return self.model.flowline.x, self.model.geometry(state).surface


class SurfaceSpeed(_Profile):
    """The velocity at the surface, m/yr, positive along x."""

    def profile(self, state: State, t: ArrayLike | None) -> tuple[Array, Array]:
        return self.model.flowline.edges, self.model.velocity(state).surface


class ElevationTrend(_Profile):
    """∂S/∂t, m/yr. If the mass balance changes with time, give the times as "t" in `inputs`."""

    def profile(self, state: State, t: ArrayLike | None) -> tuple[Array, Array]:
        model = self.model
        _, trend = jax.jvp(
            lambda thickness: model.geometry({**state, "thickness": thickness}).surface,
            (model.geometry(state).thickness,),
            (model.tendency(state, 0.0 if t is None else t),),
        )
        return model.flowline.x, trend


class BedElevation(_Profile):
    """Soundings of the bed, m."""

    def profile(self, state: State, t: ArrayLike | None) -> tuple[Array, Array]:
        return self.model.flowline.x, self.model.flowline.field("bed", state["bed"])
