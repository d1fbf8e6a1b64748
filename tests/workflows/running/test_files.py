"""A background file's grid, and going on from an earlier run, against values known by hand."""

import json

import numpy as np
import pytest
import xarray as xr

import jaxda
from tests.workflows.running.cases import command

STILL = "def step(state, t):\n    return state\n"


def run(folder, rows, background, method='name = "kalman"', more="", model=STILL):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(model)
    (folder / "obs.csv").write_text(rows)
    (folder / "run.toml").write_text(
        f'[model]\nfunction = "model.py:step"\ndt = 1\n[background]\n{background}\n{more}\n'
        f'[[observations]]\nfile = "obs.csv"\nerror = 1.0\n[method]\n{method}\n'
        '[output]\nfolder = "out"\n'
    )
    outcome = command("run", folder)
    assert outcome.exit_code == 0, outcome.stderr
    return jaxda.load(folder / "out")


def from_file(folder, data, rows, **options):
    data.to_netcdf(folder / "start.nc")
    return run(folder, rows, 'file = "start.nc"\nstd = 1.0', **options)


def going_on(name):
    """The background that the run in the folder `name`, beside this one's, ended on."""
    members = 'member_dim = "member"\nvariables = {state = "final_members"}'
    return f'file = "../{name}/out/result.nc"\n{members}'


def whole_and_second_half(folder, rows, period, model):
    """Four cycles at once, and the last two going on from the first. `period` gives settings."""

    def part(name, background, start, end):
        method = 'name = "etkf"\nmembers = 5'
        return run(folder / name, rows, background, method, period(start, end), model)

    prior = "mean = [0]\nstd = 1.0"
    part("first", prior, 0, 2)
    return part("whole", prior, 0, 4), part("second", going_on("first"), 2, 4)


def test_an_axis_without_a_coordinate_leaves_the_others_theirs(tmp_path):
    x = np.arange(8) / 2
    h = x + 100 * np.arange(2)[:, None]
    data = xr.Dataset({"h": (("level", "x"), h)}, {"x": x})
    result = from_file(tmp_path, data, "time,level,x,h\n1,1,3,105\n")
    assert result["observation_forecast_departure"].item() == pytest.approx(2)
    assert result["h_mean"].sel(level=1, x=3).item() == pytest.approx(104)


@pytest.mark.parametrize("grid", ["", "[grid]\nspacing = 1.0"])
def test_dimensions_keep_their_order(tmp_path, grid):
    data = xr.Dataset({"h": (("x", "y"), 10.0 * np.arange(4)[:, None] + np.arange(4))})
    result = from_file(tmp_path, data, "time,x,y,h\n1,3,1,33\n", more=grid)
    assert result["h_mean"].dims == ("time", "x", "y")
    assert result["h_mean"].sel(x=3, y=1).item() == pytest.approx(32)


@pytest.mark.parametrize("extra", [0, 1], ids=["as many faces", "one more"])
def test_staggered_fields_lie_on_their_own_nodes(tmp_path, extra):
    x, y = 10.0 * np.arange(4), 10.0 * np.arange(4)
    x_u, y_v = (10.0 * np.arange(4 + extra) - 5 for _ in "xy")
    fields = {"h": ("y", "x"), "u": ("y", "x_u"), "v": ("y_v", "x")}
    lines = {"x": x, "y": y, "x_u": x_u, "y_v": y_v}
    plane = {f: lines[east] + 100 * lines[north][:, None] for f, (north, east) in fields.items()}
    members = np.array([-1.0, 0.0, 1.0])[:, None, None]
    data = xr.Dataset({f: (("member", *fields[f]), plane[f] + members) for f in fields}, lines)
    data.to_netcdf(tmp_path / "start.nc")
    result = run(
        tmp_path,
        "time,x,y,h,u,v\n1,12,17,1714,1714,1714\n",
        'file = "start.nc"\nmember_dim = "member"',
        'name = "letkf"\ncutoff = 8.0',
    )
    np.testing.assert_allclose(result["observation_forecast_departure"], 2)
    for field, (north, east) in fields.items():
        assert result[f"{field}_mean"].dims == ("time", north, east)
        np.testing.assert_array_equal(result[east], lines[east])
        near = np.hypot(lines[east] - 12, lines[north][:, None] - 17) < 8
        np.testing.assert_allclose(result[f"{field}_mean"][0] - plane[field], 1.5 * near, atol=1e-9)


def test_a_field_on_another_dimension_of_the_same_length_is_not_on_the_grid(tmp_path):
    lines = {"x": np.arange(3.0), "depth": [10.0, 50.0, 200.0]}
    data = xr.Dataset({"h": ("x", np.zeros(3)), "t2": ("depth", np.zeros(3))}, lines)
    with pytest.raises(AssertionError, match="no position in the field 't2'"):
        from_file(tmp_path, data, "time,x,t2\n1,1,5\n")


@pytest.mark.parametrize("dated", [False, True])
def test_a_run_in_two_parts_equals_the_whole(tmp_path, dated):
    def when(day):
        return f"2024-01-0{day + 1}T00:00:00" if dated else day

    def period(start, end):
        return f'[time]\nunit = "day"\nstart = {when(start)}\nend = {when(end)}'

    rows = "time,value\n" + "".join(f"{when(day)},{day**2}\n" for day in range(1, 5))
    forced = "def step(state, t):\n    return state + t\n"
    whole, second = whole_and_second_half(tmp_path, rows, period, forced)
    for name in ("time", "model_time"):
        np.testing.assert_array_equal(second[name], whole[name][2:])
    np.testing.assert_allclose(second["final_members"], whole["final_members"][:, 0], rtol=1e-12)
    rejected = json.loads(second.attrs["summary"])["observations_rejected"]
    assert rejected == {"outside the window": 1, "used by the earlier run": 1}


def test_the_origin_of_model_time(tmp_path):
    period = '[time]\nunit = "day"\nstart = 2024-01-11T00:00:00\norigin = 2024-01-01T00:00:00'
    clock = "def step(state, t):\n    return state + t\n"
    rows = "time,value\n2024-01-12T00:00:00,10\n"
    result = run(tmp_path, rows, "mean = [0]\nstd = 1.0", more=period, model=clock)
    assert result["observation_forecast_departure"].item() == 0
    assert result["time"][0] == np.datetime64("2024-01-12")


def notes(result):
    return " ".join(json.loads(result.attrs["summary"])["notes"])


def departures(folder, data, rows, more=""):
    return from_file(folder, data, rows, more=more)["observation_forecast_departure"].values


def test_a_run_that_starts_elsewhere_than_its_background_ended_says_so(tmp_path):
    rows, method = "time,value\n1,0\n2,0\n", 'name = "etkf"\nmembers = 3'
    run(tmp_path / "a", rows, "mean = [0]\nstd = 1.0", method)
    second = run(tmp_path / "b", rows, going_on("a"), method)
    assert "give [time] start = 2." in notes(second)


def test_the_period_is_that_of_the_cells_and_not_of_their_faces(tmp_path):
    lines = {"x": np.arange(4) + 0.5, "x_u": ("x_u", np.arange(5.0), {"units": "meters"})}
    data = xr.Dataset({"h": ("x", [0.0, 1, 2, 3]), "u": ("x_u", [7.0, 1, 2, 3, 7])}, lines)
    data["x"].attrs["units"] = "m"
    rows = "time,x,h,u\n1,0,1.5,7\n1,4.5,0,4\n"
    np.testing.assert_allclose(
        departures(tmp_path, data, rows, "[grid]\nperiodic = true"), 0, atol=1e-12
    )


def test_axes_are_known_by_a_model_s_names_and_by_latitudes_along_them(tmp_path):
    h = 10.0 * np.arange(4)[:, None] + np.arange(4)
    assert departures(tmp_path, xr.Dataset({"h": (("i", "j"), h)}), "time,x,y,h\n1,3,1,31\n") == 0
    lines = {"lat": ("y", 40.0 + np.arange(4)), "lon": ("x", 5.0 + np.arange(4))}
    data = xr.Dataset({"h": (("y", "x"), h)}, lines)
    assert departures(tmp_path, data, "time,lat,lon,h\n1,43,6,31\n") == 0


def test_an_origin_moves_the_file_s_nodes_with_their_stagger_and_unit(tmp_path):
    metres = {"units": "m"}
    lines = {"x": ("x", [0.0, 100, 200], metres), "x_u": ("x_u", [50.0, 150, 250], metres)}
    data = xr.Dataset({"h": ("x", [0.0, 1, 2]), "u": ("x_u", [0.5, 1.5, 2.5])}, lines)
    found = departures(tmp_path, data, "time,x (km),h,u\n1,1.1,1,1\n", "[grid]\norigin = 1000")
    np.testing.assert_allclose(found, 0, atol=1e-12)


def test_a_field_without_levels_lies_at_the_surface(tmp_path):
    x, members = np.arange(4.0), np.array([-1.0, 0.0, 1.0])[:, None]
    fields = {
        "ssh": (("member", "x"), x + members),
        "temp": (("member", "depth", "x"), members[..., None] + np.zeros((2, 4))),
    }
    xr.Dataset(fields, {"x": x, "depth": [50.0, 0.0]}).to_netcdf(tmp_path / "start.nc")
    background = 'file = "start.nc"\nmember_dim = "member"'
    result = run(tmp_path, "time,x,ssh\n1,2,4\n", background, 'name = "letkf"\ncutoff = 0.5')
    np.testing.assert_allclose(result["ssh_mean"][0], [0, 1, 3, 3], atol=1e-9)
    np.testing.assert_allclose(result["temp_mean"][0], [[0, 0, 0, 0], [0, 0, 1, 0]], atol=1e-9)


def test_fields_whose_names_differ_in_case_and_what_is_left_out_is_said(tmp_path):
    fields = {"h": ("x", np.zeros(3)), "H": ("x", np.full(3, 100.0)), "weights": ("w", np.ones(2))}
    rows = "time,x,depth,variable,value\n1,1,5,H,100\n1,2,9,h,0\n"
    result = from_file(tmp_path, xr.Dataset(fields), rows, more="length = 1.0")
    np.testing.assert_array_equal(result["observation_forecast_departure"], 0)
    assert "Ignored the observations' depth" in notes(result)
    assert "not localised or correlated: 'weights'" in notes(result)


@pytest.mark.parametrize(
    ("dimensions", "more", "message"),
    [
        (("time", "x"), "", "3 entries along 'time'"),
        (("y", "x"), '[grid]\naxes = ["latitude", "longitude"]', "set grid.origin"),
        (("y", "x"), '[[observations]]\nfile = "*.csv"\nerror = 1.0', "already used by table 1"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, dimensions, more, message):
    data = xr.Dataset({"h": (dimensions, np.zeros((3, 3)))})
    with pytest.raises(AssertionError, match=message):
        from_file(tmp_path, data, "time,x,y,h\n1,1,1,0\n", more=more)


def test_a_continued_run_keeps_the_parameters_that_it_had_estimated(tmp_path):
    def period(start, end):
        return f"[time]\nstart = {start}\nend = {end}\n[estimate]\nrate = {{std = 5.0}}"

    rows = "time,value\n" + "".join(f"{day},{3 * day}\n" for day in range(1, 5))
    model = "def step(state, t, rate=0.0):\n    return state + rate\n"
    whole, second = whole_and_second_half(tmp_path, rows, period, model)
    np.testing.assert_allclose(second["parameter_rate_mean"], whole["parameter_rate_mean"][2:])
