"""The files that set up a run: its settings, the user's Python, and a state in NetCDF."""

import glob
import hashlib
import math
import sys
import tomllib
import types
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxda.errors import InputError
from jaxda.io import netcdf
from jaxda.io.decoding import read_lines
from jaxda.io.messages import listed, printable, quoted
from jaxda.io.observations.names import role_of

MAX_SETTINGS_BYTES = 20_000_000
MAX_NUMBERS = 1_000_000_000


class StoredState(NamedTuple):
    """Fields with any members first; their units; the largest one's axes and the axes' units."""

    fields: dict[str, np.ndarray]
    units: dict[str, str]
    axes: dict[str, np.ndarray]
    axis_units: dict[str, str]


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(read_lines(path, max_bytes=MAX_SETTINGS_BYTES)))
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{printable(path)} is not valid TOML: {printable(error)}.") from None


def find_files(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """The files that are named, or that match a pattern such as `obs/*.csv`, in order."""
    files: list[Path] = []
    for pattern in patterns:
        own = Path(pattern).expanduser()
        names = [own] if (folder / own).is_file() else sorted(glob.glob(str(own), root_dir=folder))
        if not (found := [folder / name for name in names if (folder / name).is_file()]):
            raise InputError(f"There is no file {printable(folder / own)}.")
        files += found
    return files


def run_python(path: Path) -> types.ModuleType:
    """Run a Python file as a module, which may import the files beside it."""
    name = "jaxda_user_" + hashlib.sha256(bytes(path)).hexdigest()[:12]
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), module.__dict__)
    return module


def read_state(path: Path, names: Mapping[str, str] | None, member_dim: str | None) -> StoredState:
    """A background from NetCDF. `names` maps each field to its variable; the default is all."""
    try:
        with netcdf.open_netcdf(path) as file:
            return _state(file, _chosen(file, names, member_dim), member_dim)
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None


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
