"""A small linear model in a user's file, with its settings and observations."""

from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from jaxda.cli.main import app

MODEL = """import jax.numpy as jnp

def step(x, t, decay=0.9):
    return decay * jnp.roll(x, 1)
"""

SETTINGS = """seed = 3
[model]
function = "model.py:step"
dt = 1
error = {std = 0.3}
[grid]
spacing = 2.0
periodic = true
[background]
mean = [1, 0, 0, 0]
std = 1.0
[[observations]]
file = "obs.csv"
error = 0.5
[method]
name = "enkf"
members = 5
[output]
folder = "out"
checkpoint_seconds = 0
"""

GAUGES = (1.0, 7.5)


def write_case(folder, *changes, cycles=12):
    """Write the files, with each pair in `changes` replaced in the settings. Returns the values."""
    folder.mkdir(exist_ok=True)
    settings = SETTINGS
    for old, new in changes:
        assert old in settings
        settings = settings.replace(old, new)
    values = np.random.default_rng(0).normal(size=(cycles, 2)).round(3)
    rows = [f"{k + 1},{GAUGES[j]},{value}" for (k, j), value in np.ndenumerate(values)]
    (folder / "run.toml").write_text(settings)
    (folder / "model.py").write_text(MODEL)
    (folder / "obs.csv").write_text("\n".join(["time,x,value", *rows]) + "\n")
    return values


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def command(name, folder, *options):
    words = [name, str(folder / "run.toml"), *options]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def assert_same_bits(a, b):
    assert set(a.variables) == set(b.variables)
    for name in a.variables:
        assert a[name].values.tobytes() == b[name].values.tobytes(), name
