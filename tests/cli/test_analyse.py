import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from typer.testing import CliRunner

from jaxda.cli.main import app


def run(*words):
    return CliRunner().invoke(app, list(words), catch_exceptions=False)


def test_the_example_runs_and_a_user_s_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = shlex.split(run("example", "buoys").stdout.splitlines()[-1])[1:]
    table, out = Path("buoys/buoys.csv"), Path("buoys/result")
    table.write_text(table.read_text().replace("B000", "=1+\x1b[31m1"))
    ensemble = xr.load_dataset("buoys/ensemble.nc")
    ensemble.rename(sst=r"a$\b$[red]").to_netcdf("buoys/ensemble.nc")

    outcome = run(*command)
    assert outcome.exit_code == 0
    assert r"a$\b$[red] (K)" in outcome.stdout
    summary = json.loads((out / "summary.json").read_text())
    rejected = summary["observations_rejected"]
    accepted = summary["observations_used"] + summary["observations_withheld"]
    assert accepted + sum(rejected.values()) == summary["observations_read"] == 202
    assert rejected["background check"] == 1
    scores = summary["variables"][r"a$\b$[red]"]["withheld"]
    assert scores["rmse_analysis"] < 0.5 * scores["rmse_background"]
    assert pd.read_csv(out / "result.csv")["station"][0] == "'=1+[31m1"
    result, copy = (xr.load_dataset(out / name) for name in ("result.nc", "analysis.nc"))
    np.testing.assert_allclose(copy[r"a$\b$[red]"], result[r"a$\b$[red]_members"], rtol=1e-7)
    xr.testing.assert_identical(result["lon"], ensemble["lon"])

    # The model's next background must not be lost by analysing it into its own folder.
    before = (out / "analysis.nc").read_bytes()
    outcome = run("analyse", str(out / "analysis.nc"), *command[2:])
    assert outcome.exit_code == 2
    assert "input of this run" in outcome.stderr
    assert (out / "analysis.nc").read_bytes() == before


def test_a_mistake_is_one_message_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for options, message in (
        (["oi"], "no such file"),
        (["3D-Var"], "no such file"),
        (["4dvar"], "--method must be one of"),
        (["letkf", "--half-width", "2", "--cutoff", "4"], "not both"),
    ):
        outcome = run("analyse", "a.nc", "b.csv", "--out", "out", "--method", *options)
        assert outcome.exit_code == 2
        assert message in outcome.stderr
    assert not list(tmp_path.iterdir())
