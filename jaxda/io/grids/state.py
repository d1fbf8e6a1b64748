"""Read a model's whole state, or an ensemble of them, from NetCDF: the start of `jaxda run`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxda.errors import InputError
from jaxda.io import netcdf
from jaxda.io.messages import listed, quoted, within
from jaxda.io.observations.names import role_of

MAX_NUMBERS = 1_000_000_000


class StoredState(NamedTuple):
    """Fields with any members first; their units; the largest one's axes and the axes' units."""

    fields: dict[str, np.ndarray]
    units: dict[str, str]
    axes: dict[str, np.ndarray]
    axis_units: dict[str, str]


def read_state(path: Path, names: Mapping[str, str] | None, member_dim: str | None) -> StoredState:
    """A background from NetCDF. `names` maps each field to its variable; the default is all."""
    with within(path), netcdf.open_netcdf(path) as file:
        return _state(file, _chosen(file, names, member_dim), member_dim)


def _chosen(file: Any, names: Mapping[str, str] | None, member_dim: str | None) -> dict[str, Any]:
    """Each field's variable."""
    if member_dim is not None and member_dim not in file.dimensions:
        raise InputError(f"there is no dimension {quoted(member_dim)}: {listed(file.dimensions)}.")
    others = set(file.dimensions)
    for variable in file.variables.values():
        for kind in ("bounds", "coordinates", "grid_mapping"):
            others.update(netcdf.attribute(variable, kind).split())
    data = {n: v for n, v in file.variables.items() if netcdf.is_numeric(v) and n not in others}
    if names is None:
        names = {n: n for n, v in data.items() if member_dim in (None, *v.dimensions)}
    if absent := [name for name in names.values() if name not in data]:
        raise InputError(f"there is no variable {quoted(absent[0])}, only {listed(data)}.")
    if not names:
        raise InputError("it holds no variable of numbers.")
    if (count := sum(math.prod(data[name].shape) for name in names.values())) > MAX_NUMBERS:
        raise InputError(f"it holds {count:,} numbers, and the limit is {MAX_NUMBERS:,}.")
    return {field: data[name] for field, name in names.items()}


def _state(file: Any, variables: dict[str, Any], member_dim: str | None) -> StoredState:
    def long_axes(variable: Any) -> list[str]:
        return [axis for axis in variable.dimensions if len(file.dimensions[axis]) != 1]

    largest = max(variables.values(), key=lambda variable: math.prod(variable.shape))
    axes, fields = [axis for axis in long_axes(largest) if axis != member_dim], {}
    for field, variable in variables.items():
        own = long_axes(variable)
        if member_dim is not None and member_dim not in own:
            raise InputError(f"{quoted(variable.name)} has no members along {quoted(member_dim)}.")
        order = [own.index(axis) for axis in dict.fromkeys((member_dim, *axes)) if axis in own]
        fields[field] = np.moveaxis(
            netcdf.read_numbers(variable).squeeze(), order, range(len(order))
        )
        if not np.isfinite(fields[field]).all():
            raise InputError(
                f"{quoted(variable.name)} has gaps, but a model's state must be whole."
            )
    lines = [file.variables.get(axis) for axis in axes]
    if not all(line is not None and line.ndim == 1 and netcdf.is_numeric(line) for line in lines):
        lines = []
    named = {_axis_name(line): line for line in lines}
    return StoredState(
        fields,
        {field: netcdf.attribute(variable, "units") for field, variable in variables.items()},
        {name: netcdf.read_numbers(line) for name, line in named.items()},
        {name: netcdf.attribute(line, "units") for name, line in named.items()},
    )


def _axis_name(line: Any) -> str:
    """Its own, unless only its attributes say what it is."""
    role = netcdf.coordinate_role(line)
    return line.name if role in (None, role_of(line.name)) else role
