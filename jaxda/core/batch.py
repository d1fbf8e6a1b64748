"""One cycle's observations, from every instrument, as one vector of fixed length."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxda.core.arrays import floats
from jaxda.core.covariance.base import Covariance
from jaxda.core.covariance.composite import join
from jaxda.core.covariance.matrices import Diagonal
from jaxda.core.functions import call
from jaxda.core.observations import Observations
from jaxda.core.state import Layout, State
from jaxda.core.time_correlation import TimeCorrelation
from jaxda.errors import InputError


class Instrument(eqx.Module):
    """The arrays of one `Observations`, with `rows[c]` listing cycle c's rows (−1 pads)."""

    values: Float[Array, "K p"]
    operator: Callable[..., Any] | None
    error: Covariance
    inputs: Any
    rows: Int[Array, "cycles slots"]
    time_correlation: TimeCorrelation | None
    elapsed: Float[Array, " K"] | None  # since the first row, where the errors have a timescale
    name: str = eqx.field(static=True)

    @classmethod
    def of(cls, given: Observations, rows: np.ndarray, name: str) -> "Instrument":
        correlation = given.time_correlation
        elapsed = None if correlation is None else floats(given.times - given.times.min())
        table = jnp.asarray(rows)
        return cls(
            given.values,
            given.operator,
            given.error,
            given.inputs,
            table,
            correlation,
            elapsed,
            name,
        )

    @property
    def batch_size(self) -> int:
        """How many entries of each cycle's `Batch` are this instrument's."""
        return self.rows.shape[1] * self.values.shape[1]

    def in_rows(self, by_cycle: Float[Array, "cycles ..."]) -> Float[Array, "K p"]:
        """Those entries of every cycle, arranged like `values`. A row in no cycle is NaN."""
        count, width = self.values.shape
        rows = jnp.where(self.rows >= 0, self.rows, count).ravel()
        table = jnp.full_like(self.values, jnp.nan)
        return table.at[rows].set(by_cycle.reshape(-1, width), mode="drop")

    def values_at(self, cycle: Array) -> Float[Array, "slots p"]:
        rows = self.rows[cycle]
        return jnp.where((rows >= 0)[:, None], self.values[rows], jnp.nan)

    def error_at(self, cycle: Array) -> Covariance:
        present = ~jnp.isnan(self.values_at(cycle))
        if not isinstance(self.error, Diagonal):
            return join([self.error.restrict(row) for row in present])
        std = self.error.std
        std = std[self.rows[cycle]] if std.ndim == 2 else std[None, :]
        return Diagonal(std=jnp.where(present, std, 1.0).ravel())

    def predict(self, state: State, cycle: Array) -> Float[Array, "slots p"]:
        if self.inputs is None:
            return jnp.tile(self._one_row(state), (self.rows.shape[1], 1))
        inputs = jax.tree.map(lambda leaf: leaf[self.rows[cycle]], self.inputs)
        return jax.vmap(lambda row: self._one_row(state, row))(inputs)

    def _one_row(self, state: State, *inputs: Any) -> Float[Array, " p"]:
        width = self.values.shape[1]
        if self.operator is None:
            layout = Layout.of(state)
            if layout.size != width:
                raise InputError(
                    f"`{self.name}` has {width} `values` a row and no `operator`, but the state "
                    f"holds {layout.size} numbers. Give an operator that observes the state."
                )
            return layout.flatten(state)
        row = call(self.operator, f"{self.name}.operator", state, *inputs)
        if not isinstance(row, jax.Array | np.ndarray) or (row.shape or (1,)) != (width,):
            raise InputError(
                f"`{self.name}.operator` must return an array of shape ({width},), like a row of "
                f"`values`, but returned {Layout.of(row)}."
            )
        return jnp.asarray(row, dtype=float).reshape(width)


class Batch(eqx.Module):
    """y, H and R for one cycle.

    A missing entry is zero in y and in H(x), and has unit variance and no correlation in R. It
    then has no effect on an analysis or its gradient, as if it had been deleted.
    """

    values: Float[Array, " p"]
    present: Bool[Array, " p"]
    error: Covariance
    instruments: tuple[Instrument, ...]
    cycle: Int[Array, ""]
    layout: Layout = eqx.field(static=True)

    @classmethod
    def gather(cls, instruments: tuple[Instrument, ...], layout: Layout, cycle: Array) -> "Batch":
        values = jnp.concatenate([each.values_at(cycle).ravel() for each in instruments])
        present = ~jnp.isnan(values)
        error = join([each.error_at(cycle) for each in instruments])
        return cls(jnp.where(present, values, 0.0), present, error, instruments, cycle, layout)

    def predict(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """H(x)."""
        state = self.layout.unflatten(x)
        rows = [each.predict(state, self.cycle).ravel() for each in self.instruments]
        return jnp.where(self.present, jnp.concatenate(rows), 0.0)

    def log_density(self, misfit: Array, log_determinant: Array) -> Float[Array, ""]:
        """ln N(d; 0, C), given dᵀC⁻¹d and ln|C| − ln|R|."""
        terms = misfit + log_determinant + self.error.log_determinant()
        return normal_log_density(terms, jnp.sum(self.present))


def normal_log_density(terms: Float[Array, ""], count: Int[Array, ""]) -> Float[Array, ""]:
    """ln N(d; 0, C) for `count` values, given the sum dᵀC⁻¹d + ln|C|."""
    return -(terms + count.astype(float) * math.log(2 * math.pi)) / 2
