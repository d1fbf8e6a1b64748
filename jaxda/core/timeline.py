"""Model steps between analysis times, and the compiled loop over them."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

T = TypeVar("T")


def split_start(start: float, dt: float) -> tuple[float, int]:
    """Write `start` as origin + k × dt, with the origin at zero when the start is on that grid.

    Times and random draws depend on k plus the steps taken, so a run that is continued from its
    result repeats the unbroken run exactly.
    """
    steps = round(start / dt)
    origin = start - steps * dt
    return (0.0 if abs(origin) <= 1e-9 * dt + 4 * math.ulp(start) else origin), steps


class Timeline(eqx.Module):
    """Cycle c takes the model from step `edges[c]` to step `edges[c + 1]`, counted from the start.

    Every cycle is a whole number of blocks of `block` steps, and at most `most_blocks` of them.
    """

    edges: Int[Array, " cycles+1"]
    dt: Float[Array, ""]
    origin: Float[Array, ""]
    first_step: Float[Array, ""]
    first_draw: Int[Array, ""]
    block: int = eqx.field(static=True)
    most_blocks: int = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)

    @classmethod
    def build(cls, start: float, dt: float, steps: np.ndarray) -> "Timeline":
        """For analyses after each of the increasing numbers of `steps`."""
        edges = np.concatenate([[0], steps])
        lengths = np.diff(edges)
        block = int(np.gcd.reduce(lengths))
        origin, first_step = split_start(start, dt)
        return cls(
            edges=jnp.asarray(edges.astype(np.int32)),
            dt=jnp.asarray(dt, dtype=float),
            origin=jnp.asarray(origin, dtype=float),
            first_step=jnp.asarray(float(first_step), dtype=float),
            first_draw=jnp.asarray(np.uint32(first_step % 2**32)),
            block=block,
            most_blocks=int(lengths.max()) // block if block else 0,
            uniform=bool((lengths == block).all()),
        )

    @property
    def cycles(self) -> int:
        return len(self.edges) - 1

    def time(self, step: Int[Array, ""]) -> Float[Array, ""]:
        return self.origin + (self.first_step + step.astype(float)) * self.dt

    def key_at(self, key: PRNGKeyArray, step: Int[Array, ""]) -> PRNGKeyArray:
        """The key that belongs to a model step."""
        return jax.random.fold_in(key, self.first_draw + step.astype(jnp.uint32))

    def run(self, advance: Callable[[T, Array], T], value: T, cycle: Int[Array, ""]) -> T:
        """Apply `advance(value, step)` for each step of a cycle, with derivatives in both modes."""
        if self.most_blocks == 0:
            return value
        begin, end = self.edges[cycle], self.edges[cycle + 1]

        def one_block(value: T, first: Array) -> T:
            return _repeat(advance, value, first, 1, self.block)

        if self.uniform:
            return one_block(value, begin)

        # A loop of unknown length has no reverse derivative. This one has a fixed length and
        # skips what lies past the end, in groups, so that one long gap costs other cycles little.
        def unless_done(work: Callable[[T, Array], T]) -> Callable[[T, Array], T]:
            return lambda value, first: lax.cond(first < end, work, lambda v, _: v, value, first)

        group = self.most_blocks if self.most_blocks <= 16 else math.isqrt(self.most_blocks)

        def one_group(value: T, first: Array) -> T:
            return _repeat(unless_done(one_block), value, first, self.block, group)

        if group == self.most_blocks:
            return one_group(value, begin)
        groups = math.ceil(self.most_blocks / group)
        return jax.checkpoint(
            lambda value: _repeat(unless_done(one_group), value, begin, self.block * group, groups)
        )(value)


def _repeat(work: Callable[[T, Array], T], value: T, first: Array, stride: int, count: int) -> T:
    if count == 1:
        return work(value, first)
    steps = first + stride * jnp.arange(count, dtype=first.dtype)
    return lax.scan(lambda value, step: (work(value, step), None), value, steps)[0]
