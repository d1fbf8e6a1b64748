"""The time loop in chunks of turns, between which it can be watched, saved and resumed.

The length of a chunk is traced, so one compiled loop serves them all and no bit of the result
depends on where they end.
"""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxda.core.arrays import known
from jaxda.core.conclusion import Conclusion, Keep, conclude, kept_fields
from jaxda.core.keys import Keys
from jaxda.core.method import Method, Report
from jaxda.core.status import Code
from jaxda.core.system import System
from jaxda.errors import InputError

CHUNK_SECONDS = 0.25
CHUNK_BYTES = 2**22
MOST_TURNS = 4096  # in a chunk


class Loop:
    """A run that has started. `turn` and `carry` are all that changes as it goes.

    Attributes:
        keep: the fields asked for, and those of `if_reported` that the method has.
        stored: the shapes of what is kept of one turn's report, with None for the rest.
        streams: whether each report is final. If not, `conclude` needs them all at once.
        failed: whether a final report has shown a failure.
    """

    def __init__(
        self,
        system: System,
        method: Method,
        prepared: Any,
        key: PRNGKeyArray,
        keep: Keep,
        if_reported: Sequence[str] = (),
    ) -> None:
        self.method, self.turn, self.failed = method, 0, False
        self.system, self._workspace, self.carry, self._keys = _start(system, method, prepared, key)
        self.turns = method.turns(self.system, self._workspace)
        self.streams = type(method).gather is Method.gather
        _, self._report = eqx.filter_eval_shape(_step, *self._parts, _index(0), self._keys)
        self.keep = kept_fields(keep, self._report, method)
        self.keep += tuple(n for n in if_reported if n in self._report.fields.keys() - self.keep)
        self._needed = self._find_needed()
        self.stored = _select(self._report, self._needed)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.stored))
        self.capacity = max(1, min(self.turns, MOST_TURNS, CHUNK_BYTES // size))

    @property
    def _parts(self) -> tuple[System, Method, Any, Any]:
        return self.system, self.method, self._workspace, self.carry

    def chunks(self, *, stop_at_failure: bool) -> Iterator[Report]:
        """Run the remaining turns, and yield their stacked reports a chunk at a time."""
        count = 1
        while self.turn < self.turns:
            count, began = min(count, self.turns - self.turn), time.perf_counter()
            span = (_index(self.turn), _index(count))
            carry, rows = _advance(*self._parts, self._keys, *span, self._needed, self.capacity)
            if known(rows.code) is None:
                raise InputError("`progress=True` cannot be used inside `jit`, `vmap` or `grad`.")
            reports = jax.tree.map(lambda leaf, n=count: np.asarray(leaf)[:n].copy(), rows)
            seconds = max(time.perf_counter() - began, 1e-6)
            self.carry, self.turn = carry, self.turn + count
            self.failed |= self.streams and bool((reports.code >= Code.INFINITE_OBSERVATION).any())
            yield reports
            if self.failed and stop_at_failure:
                return
            count = max(1, min(int(count * CHUNK_SECONDS / seconds), 8 * count, self.capacity))

    def conclude(self, reports: Report, keep: tuple[str, ...]) -> Conclusion:
        """Finish, given the reports of every turn so far and which of their fields to return.

        If the loop `streams`, the other fields may be None and any diagnostics may be left out.
        """
        diagnostics = {name: self._report.diagnostics[name] for name in reports.diagnostics}
        shapes = self._report._replace(diagnostics=diagnostics)
        return _conclude(*self._parts, reports, shapes, keep)

    def leaves(self) -> list[np.ndarray]:
        """The carry, as plain arrays."""
        leaves = jax.tree.leaves(self.carry)
        return [np.asarray(jax.random.key_data(x) if _is_key(x) else x) for x in leaves]

    def restore(self, turn: int, leaves: Sequence[np.ndarray]) -> None:
        """Go to where a loop with the same arguments was when it gave these `leaves`."""
        own, structure = jax.tree.flatten(self.carry)
        self.turn = turn
        restored = (
            jax.random.wrap_key_data(jnp.asarray(new), impl=jax.random.key_impl(old))
            if _is_key(old)
            else jnp.asarray(new)
            for old, new in zip(own, leaves, strict=True)
        )
        self.carry = jax.tree.unflatten(structure, restored)

    def _find_needed(self) -> tuple[bool, ...]:
        """For each leaf of a report, whether the result depends on it."""

        def wanted(reports: Report) -> Any:
            fields, *records, _ = self.method.gather(
                self.system, self._workspace, self.carry, reports
            )
            return [fields[name] for name in self.keep], records

        stacked = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.turns, *leaf.shape), leaf.dtype), self._report
        )
        program = jax.make_jaxpr(wanted)(stacked).jaxpr
        live = set(map(id, program.outvars))
        for equation in reversed(program.eqns):
            if live.intersection(map(id, equation.outvars)):
                live.update(map(id, equation.invars))
        return tuple(id(variable) in live for variable in program.invars)


def _index(value: int) -> Array:
    return jnp.asarray(value, dtype=int)


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _firm(tree: Any) -> Any:
    """Without weak types, which a carry read from a file would not have."""
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda x: x if _is_key(x) else lax.convert_element_type(x, x.dtype), arrays)


def _select(report: Report, needed: tuple[bool, ...]) -> Report:
    leaves, structure = jax.tree.flatten(report)
    return jax.tree.unflatten(
        structure, [x if use else None for x, use in zip(leaves, needed, strict=True)]
    )


@eqx.filter_jit
def _start(
    system: System, method: Method, prepared: Any, key: PRNGKeyArray
) -> tuple[System, Any, Any, Keys]:
    with jax.default_matmul_precision("highest"):
        system, keys = system.factorise(), Keys.split(key)
        workspace, carry = method.start(system, prepared, keys.start)
    return system, workspace, _firm(carry), keys


@eqx.filter_jit  # so that finding the report's shapes and compiling the loop share one trace
def _step(
    system: System, method: Method, workspace: Any, carry: Any, turn: Array, keys: Keys
) -> tuple[Any, Report]:
    with jax.default_matmul_precision("highest"):
        return _firm(method.step(system, workspace, carry, turn, keys))


@eqx.filter_jit
def _advance(
    system: System,
    method: Method,
    workspace: Any,
    carry: Any,
    keys: Keys,
    first: Array,
    count: Array,
    needed: tuple[bool, ...],
    capacity: int,
) -> tuple[Any, Report]:
    """The carry after `count` turns, and their reports in the first rows of `capacity`."""

    def turn(row: Array, state: tuple[Any, Report]) -> tuple[Any, Report]:
        carry, report = _step(system, method, workspace, state[0], first + row, keys)
        return carry, jax.tree.map(lambda a, x: a.at[row].set(x), state[1], _select(report, needed))

    _, report = eqx.filter_eval_shape(_step, system, method, workspace, carry, first, keys)
    rows = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), _select(report, needed))
    return lax.fori_loop(jnp.zeros_like(count), count, turn, (carry, rows))


@eqx.filter_jit
def _conclude(
    system: System,
    method: Method,
    workspace: Any,
    carry: Any,
    reports: Report,
    shapes: Report,
    keep: tuple[str, ...],
) -> Conclusion:
    def whole(given: Array | None, shape: Any) -> Array | None:
        if given is not None or shape is None:
            return given
        return jnp.zeros((len(reports.code), *shape.shape), shape.dtype)  # nothing kept reads it

    with jax.default_matmul_precision("highest"):
        filled = jax.tree.map(whole, reports, shapes, is_leaf=lambda node: node is None)
        return conclude(system, method, workspace, carry, filled, keep)
