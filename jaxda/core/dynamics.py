"""A user's model, acting on flat vectors over the cycles of a timeline."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxda.core.bounds import Bounds
from jaxda.core.covariance.base import Covariance
from jaxda.core.functions import call
from jaxda.core.state import Layout
from jaxda.core.time_correlation import TimeCorrelation
from jaxda.core.timeline import Timeline
from jaxda.errors import InputError
from jaxda.linalg.sharding import map_rows, split


class Dynamics(eqx.Module):
    """The model M, its error covariance Q, and the bounds on its state."""

    model: Callable[..., Any] | None
    error: Covariance | None
    error_correlation: TimeCorrelation | None
    bounds: Bounds | None
    timeline: Timeline
    layout: Layout = eqx.field(static=True)

    def factorise(self) -> "Dynamics":
        """The same, with Q factorised once for all the steps."""
        error = None if self.error is None else self.error.factorise()
        return dataclasses.replace(self, error=error)

    def clip(self, x: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The nearest states within the bounds, if there are any."""
        return x if self.bounds is None else self.bounds.clip(x)

    def step(self, x: Float[Array, " n"], step: Int[Array, ""]) -> Float[Array, " n"]:
        """One model step, without error."""
        assert self.model is not None
        state = call(self.model, "model", self.layout.unflatten(x), self.timeline.time(step))
        if (returned := Layout.of(state)) != self.layout:
            raise InputError(
                f"`model` must return a state like the background's, {self.layout}, "
                f"but returned {returned}."
            )
        return self.layout.flatten(state)

    def forecast(self, x: Float[Array, " n"], cycle: Int[Array, ""]) -> Float[Array, " n"]:
        """One state through one cycle, without error."""
        return self.timeline.run(self.step, x, cycle)

    def forecast_members(
        self,
        members: Float[Array, "N n"],
        cycle: Int[Array, ""],
        key: PRNGKeyArray,
        changes: dict[str, Float[Array, "N size"]] | None = None,
        mix: Callable[[Array], Array] = lambda draws: draws,
    ) -> Float[Array, "N n"]:
        """An ensemble through one cycle, with the model error and the bounds after every step.

        Args:
            changes: what each member adds to those fields of the model.
            mix: combines the members' draws of the error.
        """

        def advance(members: Array, step: Array) -> Array:
            members = map_rows(eqx.Partial(self._step_member, step), members, changes or {})
            if self.error is not None:
                members += mix(self.error.sample(self.timeline.key_at(key, step), len(members)))
            return self.clip(members)

        return self.timeline.run(advance, split(members), cycle)

    def _step_member(self, step: Array, x: Array, changes: dict[str, Array]) -> Array:
        model = functools.reduce(_changed, changes.items(), self.model)
        return dataclasses.replace(self, model=model).step(x, step)


def _changed(model: Any, item: tuple[str, Array]) -> Any:
    name, change = item
    field = operator.attrgetter(name)
    value = jnp.asarray(field(model), dtype=float)
    return eqx.tree_at(field, model, value + change.reshape(value.shape))
