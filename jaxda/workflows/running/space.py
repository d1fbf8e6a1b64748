"""The grid that a run's fields lie on, which may be uneven or on the sphere."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxda.core.places import EARTH_RADIUS, Grid, Points, SpherePoints, per_axis
from jaxda.errors import InputError
from jaxda.io.grids.state import StoredState
from jaxda.io.messages import quoted
from jaxda.io.observations.names import role_of
from jaxda.models import Lorenz96
from jaxda.workflows.running import settings
from jaxda.workflows.running.stored_grid import StoredGrid

_SPHERE = {"latitude", "longitude"}
_DEFAULT_AXES = ("level", "y", "x")


@dataclasses.dataclass(frozen=True)
class Space:
    """`axes` are in the arrays' order. `roles` are their columns in a table of observations.

    `others` has the fields that lie elsewhere: on a staggered grid, or on none.
    """

    axes: dict[str, np.ndarray]
    roles: list[str]
    periods: tuple[float | None, ...]
    units: Mapping[str, str]
    others: Mapping[str, "Space | None"] = dataclasses.field(default_factory=dict)

    def of(self, field: str, shape: tuple[int, ...]) -> "Space | None":
        """The grid that a field lies on, or None if it is global."""
        return self.others.get(field, self if shape and shape == self.shape else None)

    def places_of(self, field: str, shape: tuple[int, ...]) -> Points | None:
        if (own := self.of(field, shape)) is None:
            return None
        return self.places if own is self else self.at(own.nodes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(nodes) for nodes in self.axes.values())

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """Every node's position, shape (n, d)."""
        mesh = np.meshgrid(*self.axes.values(), indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, len(self.axes))

    @functools.cached_property
    def places(self) -> Points:
        steps = [np.diff(nodes) if len(nodes) > 1 else np.ones(1) for nodes in self.axes.values()]
        if set(self.roles) >= _SPHERE or not all(np.allclose(s, s[0], 1e-9, 0) for s in steps):
            return self.points(self.nodes)
        return Grid(
            self.shape,
            spacing=[step[0] for step in steps],
            origin=[nodes[0] for nodes in self.axes.values()],
            periodic=[period is not None for period in self.periods],
        )

    def at(self, positions: np.ndarray) -> Points:
        """Places at `positions`, in exactly the space of the nodes."""
        return (
            Points(positions, self.places.period)
            if isinstance(self.places, Grid)
            else self.points(positions)
        )

    def points(self, positions: np.ndarray) -> Points:
        """On the sphere, distances are horizontal and in kilometres."""
        if set(self.roles) >= _SPHERE:
            north, east = (positions[:, self.roles.index(role)] for role in sorted(_SPHERE))
            return SpherePoints(latitude=north, longitude=east, radius=EARTH_RADIUS / 1e3)
        return Points(positions, self.periods)

    def stencil(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes and weights of linear interpolation, and whether each position is inside."""
        inside, sides = np.ones(len(positions), dtype=bool), []
        each = zip(self.axes.values(), positions.T, self.periods, self.roles, strict=True)
        for nodes, x, period, role in each:
            order = np.argsort(nodes)
            line, slack = nodes[order], 1e-7 * np.abs(nodes).max()
            if turn := period or 360.0 * (role == "longitude"):
                with np.errstate(invalid="ignore"):
                    x = line[0] - slack + (x - line[0] + slack) % turn
            if period:
                line, order = np.append(line, line[0] + period), np.append(order, order[0])
            inside &= (x >= line[0] - slack) & (x <= line[-1] + slack)
            index = np.interp(np.where(inside, x, line[0]), line, np.arange(len(line)))
            below = index.astype(int)
            above, weight = np.minimum(below + 1, len(line) - 1), index - below
            sides.append([(order[below], 1 - weight), (order[above], weight)])
        corners = list(itertools.product(*sides))
        flat = [np.ravel_multi_index([node for node, _ in c], self.shape) for c in corners]
        weights = [np.prod([weight for _, weight in c], axis=0) for c in corners]
        return np.stack(flat, axis=1), np.stack(weights, axis=1), inside


def make_space(
    given: settings.Grid, shape: tuple[int, ...], stored: StoredState | None, model: Any
) -> Space:
    """The grid of fields of that `shape`: from [grid], or else the background file or the model."""
    count = len(shape)

    def each(name: str, default: Any) -> tuple[float, ...]:
        value = getattr(given, name) or [default]
        return per_axis(value[0] if len(value) == 1 else value, count, f"grid.{name}")

    own = getattr(model, "grid", None)
    if not isinstance(own, Grid) or own.shape != shape:
        own = Grid(shape or 1, periodic=isinstance(model, Lorenz96))
    if not count:
        return Space({}, [], (), {})
    names = [*(f"axis_{i}" for i in range(count - 3)), *_DEFAULT_AXES[-count:]]
    lines = zip(shape, each("spacing", own.spacing), each("origin", own.origin), strict=True)
    nodes = [origin + spacing * np.arange(size) for size, spacing, origin in lines]
    units, in_file = [""] * count, StoredGrid.of(stored, shape, given)
    if in_file is not None:
        names = in_file.names(names)
        for i, axis in enumerate(in_file.axes):
            if axis.nodes is not None:
                nodes[i], units[i] = axis.nodes, axis.unit
    names = given.axes or names
    roles = [role_of(name) or name for name in names]
    if in_file is not None and not given.axes:
        roles = in_file.roles(roles)
    if len(set(names)) != count or len(names) != count:
        raise InputError(f"grid.axes must give a name to each axis of the shape {shape}.")
    periods = []
    wrapping = each("periodic", own.periodic)
    for name, role, line, wraps in zip(names, roles, nodes, wrapping, strict=True):
        steps = np.diff(line)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"The grid's {quoted(name)} must increase or decrease throughout.")
        length = float(np.ptp(line) * len(line) / max(len(line) - 1, 1))
        if role == "longitude" and given.periodic is None and abs(length - 360) < 0.01:
            length, wraps = 360.0, True
        periods.append(length if wraps and length else None)

    def space(names: list[str], nodes: list[np.ndarray]) -> Space:
        axes = dict(zip(names, nodes, strict=True))
        return Space(axes, roles, tuple(periods), dict(zip(names, units, strict=True)))

    others = {} if in_file is None else in_file.others(names, nodes)
    return dataclasses.replace(
        space(names, nodes), others={f: axes and space(*axes) for f, axes in others.items()}
    )
