"""What a background file says of the grid, and of the fields that are staggered on it."""

from typing import NamedTuple

import numpy as np

from jaxda.io.grids.state import StoredAxis, StoredState
from jaxda.io.observations.names import role_of
from jaxda.workflows.running import settings

_FLAT = {"latitude": "y", "longitude": "x"}  # an index is no angle
_STRAIGHT = ("x", "y", "level", "depth", "height", "pressure")


class StoredGrid(NamedTuple):
    """The `axes` of the largest field, and those of each field that is staggered on them.

    A field in `elsewhere` has other dimensions and is not staggered, whatever its shape.
    """

    axes: list[StoredAxis]
    staggered: dict[str, list[StoredAxis]]
    elsewhere: list[str]

    @classmethod
    def of(
        cls, stored: StoredState | None, shape: tuple[int, ...], given: settings.Grid
    ) -> "StoredGrid | None":
        if stored is None:
            return None
        fields = stored.axes
        if given.spacing or given.origin:
            fields = {f: [a._replace(nodes=None) for a in axes] for f, axes in fields.items()}
        largest = next(axes for axes in fields.values() if tuple(a.size for a in axes) == shape)
        grid = cls(largest, {}, [])
        for field, axes in fields.items():
            pairs = [(a, b) for a, b in zip(grid.axes, axes, strict=False) if not _same(a, b)]
            if len(axes) == len(shape) and not pairs:
                continue
            if len(axes) == len(shape) and all(_staggered(a, b) for a, b in pairs):
                grid.staggered[field] = axes
            else:
                grid.elsewhere.append(field)
        return grid

    def names(self, defaults: list[str]) -> list[str]:
        """A dimension's own, unless its attributes say more, or it says nothing of the place."""
        names = [_name(axis) for axis in self.axes]
        taken = {role_of(name or "") for name in names}
        return [
            name or (axis.dimension if default in taken else default)
            for name, default, axis in zip(names, defaults, self.axes, strict=True)
        ]

    def roles(self, own: list[str]) -> list[str]:
        """An axis such as `x_u` learns what it is from an `x` that is staggered on it."""
        partners = [[axes[i].role for axes in self.staggered.values()] for i in range(len(own))]
        return [
            role if role_of(role) else next(filter(None, others), role)
            for role, others in zip(own, partners, strict=True)
        ]

    def others(
        self, names: list[str], nodes: list[np.ndarray]
    ) -> dict[str, tuple[list[str], list[np.ndarray]] | None]:
        """Given the grid's own `names` and `nodes`, those of the fields that are not on it."""
        found: dict[str, tuple[list[str], list[np.ndarray]] | None] = dict.fromkeys(self.elsewhere)
        for field, axes in self.staggered.items():
            found[field] = own_names, own_nodes = list(names), list(nodes)
            for i, (main, axis) in enumerate(zip(self.axes, axes, strict=True)):
                if axis.nodes is not None and not _same(main, axis):
                    own_names[i] = axis.dimension + "_staggered" * (axis.dimension in names)
                    own_nodes[i] = axis.nodes
        return found


def _name(axis: StoredAxis) -> str | None:
    if axis.nodes is None:
        return axis.dimension if axis.role in _STRAIGHT else _FLAT.get(axis.role or "")
    return axis.dimension if axis.role in (None, role_of(axis.dimension)) else axis.role


def _same(a: StoredAxis, b: StoredAxis) -> bool:
    """One dimension, or two that nothing tells apart."""
    bare = a.nodes is None and b.nodes is None and a.size == b.size
    return a.dimension == b.dimension or (bare and not _across(a, b))


def _across(a: StoredAxis, b: StoredAxis) -> bool:
    return bool(a.role and b.role and a.role != b.role)


def _staggered(a: StoredAxis, b: StoredAxis) -> bool:
    """Whether `b` runs along `a`, and ends within a step of it."""
    if a.nodes is None or b.nodes is None or a.unit != b.unit or _across(a, b):
        return False
    steps = np.diff(b.nodes) * np.sign(a.nodes[-1] - a.nodes[0])
    apart = np.abs(a.nodes[[0, -1]] - b.nodes[[0, -1]])
    near = (apart <= 1.001 * np.abs(np.diff(a.nodes)).max()).all()
    return bool(near and (steps > 0).all() and abs(a.size - b.size) <= 1)
