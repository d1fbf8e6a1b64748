"""A problem as a method sees it: flat vectors and numbered cycles."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Int

from jaxda.core.batch import Batch, Instrument
from jaxda.core.beliefs import Ensemble, Gaussian
from jaxda.core.dynamics import Dynamics
from jaxda.core.problem import Problem, make_dynamics
from jaxda.core.schedule import Schedule
from jaxda.core.state import Layout


class System(eqx.Module):
    """Everything that the compiled run needs of a `Problem`.

    Times and places have become arrays of indices, so new ones of the same shape do not recompile.
    """

    background: Gaussian | Ensemble
    dynamics: Dynamics
    instruments: tuple[Instrument, ...]

    @classmethod
    def build(cls, problem: Problem, schedule: Schedule) -> "System":
        instruments = tuple(
            Instrument.of(observations, rows, name)
            for (name, observations), rows in zip(
                problem.instruments.items(), schedule.rows, strict=True
            )
        )
        return cls(problem.background, make_dynamics(problem, schedule.timeline), instruments)

    @property
    def layout(self) -> Layout:
        return self.dynamics.layout

    @property
    def cycles(self) -> int:
        return self.dynamics.timeline.cycles

    @property
    def batch_size(self) -> int:
        """The length of each cycle's `Batch`."""
        return sum(each.batch_size for each in self.instruments)

    def factorise(self) -> "System":
        """The same, with Q and R factorised once for all the cycles."""
        instruments = tuple(
            dataclasses.replace(each, error=each.error.factorise()) for each in self.instruments
        )
        return System(self.background, self.dynamics.factorise(), instruments)

    def batch(self, cycle: Int[Array, ""]) -> Batch:
        """The observations of one cycle."""
        return Batch.gather(self.instruments, self.layout, cycle)
