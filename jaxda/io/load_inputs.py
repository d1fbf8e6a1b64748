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
from jaxda.io.decoding import read_lines
from jaxda.io.messages import listed, printable, quoted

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
    import xarray as xr

    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as file:
            return _state(file, names, member_dim)
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {printable(path)} as NetCDF: {printable(error)}.") from None


def _state(file: Any, names: Mapping[str, str] | None, member_dim: str | None) -> StoredState:
    bounds = {variable.attrs.get("bounds") for variable in file.variables.values()}
    numeric = [n for n, v in file.data_vars.items() if v.dtype.kind in "iuf" and n not in bounds]
    if member_dim is not None and member_dim not in file.dims:
        raise InputError(f"there is no dimension {quoted(member_dim)}, only {listed(file.dims)}.")
    if names is None:
        names = {n: n for n in numeric if member_dim is None or member_dim in file[n].dims}
    if absent := [name for name in names.values() if name not in numeric]:
        raise InputError(f"there is no variable {quoted(absent[0])}, only {listed(numeric)}.")
    if not names:
        raise InputError("it holds no variable of numbers.")
    if (count := sum(math.prod(file[name].shape) for name in names.values())) > MAX_NUMBERS:
        raise InputError(f"it holds {count:,} numbers, and the limit is {MAX_NUMBERS:,}.")
    largest = max((file[name] for name in names.values()), key=lambda variable: variable.size)
    axes = [axis for axis in largest.dims if axis != member_dim and file.sizes[axis] > 1]
    fields = {}
    for field, name in names.items():
        variable = file[name].squeeze([d for d in file[name].dims if file.sizes[d] == 1])
        if member_dim is not None and member_dim not in variable.dims:
            raise InputError(f"{quoted(name)} has no members along {quoted(member_dim)}.")
        order = [axis for axis in (member_dim, *axes) if axis in variable.dims]
        fields[field] = variable.transpose(*order, ...).values.astype(float)
        if not np.isfinite(fields[field]).all():
            raise InputError(f"{quoted(name)} has gaps, but a model's state must be whole.")
    placed = all(axis in file.coords and file[axis].dtype.kind in "iuf" for axis in axes)
    return StoredState(
        fields,
        {field: str(file[name].attrs.get("units", "")) for field, name in names.items()},
        {axis: file[axis].values.astype(float) for axis in axes if placed},
        {axis: str(file[axis].attrs.get("units", "")) for axis in axes if placed},
    )
