import contextlib

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxda.errors import InputError
from jaxda.io.observations import read_observations
from jaxda.io.profile import read_profile

OBS_SEQ = """ obs_sequence
obs_type_definitions
 1
 5 RADIOSONDE_TEMPERATURE
 num_copies: 1 num_qc: 1
 num_obs: 1 max_num_obs: 1
NCEP BUFR observation
NCEP QC index
 first: 1 last: 1
 OBS 1
 2.505D+02
 9.0
 -1 -1 -1
obdef
loc3d
 3.141592653589793 -0.7853981633974483 50000.0 2
kind
 5
 3600 134775
 4.0
"""


def test_dart_s_conventions(tmp_path):
    path = tmp_path / "obs_seq.out"
    path.write_text(OBS_SEQ)
    table = read_observations(path)
    row = table.to_frame().iloc[0]
    assert list(row[["longitude", "latitude", "pressure"]]) == [180, -45, 50000]
    assert list(row[["value", "error", "unit", "time"]]) == [250.5, 2, "K", "1970-01-02T01:00:00"]
    assert table.flagged[0]


@given(st.integers(1, 19), st.sampled_from(["", "x", "1 2", "nan", "1e999", "OBS 2", "9" * 400]))
def test_a_damaged_obs_seq_gives_a_table_or_a_clear_error(tmp_path_factory, line, text):
    path, lines = tmp_path_factory.getbasetemp() / "obs_seq", OBS_SEQ.splitlines()
    path.write_text("\n".join([*lines[:line], text, *lines[line + 1 :]]))
    with contextlib.suppress(InputError):
        assert len(read_observations(path).to_frame()) == 1
    path.write_text("\n".join(lines[:line]))
    with pytest.raises(InputError):
        read_observations(path)


def test_station_series_packed_in_another_calendar(tmp_path):
    packing = {
        "scale_factor": 0.5,
        "add_offset": 270.0,
        "missing_value": np.int16(-1),
        "units": "K",
    }
    xr.Dataset(
        {
            "tas": (("time", "one", "site"), np.int16([[[2, 4]], [[-1, 8]], [[10, 12]]]), packing),
            "phi": ("site", [10.0, 20.0], {"units": "degrees_north"}),
            "lon": ("site", [30.0, 40.0]),
            "label": ("site", [b"Ab", b"Cde"], {"cf_role": "timeseries_id"}),
        },
        {"time": ("time", [0, 1, 2], {"units": "days since 2001-02-29", "calendar": "360_day"})},
    ).to_netcdf(tmp_path / "series.nc", format="NETCDF3_CLASSIC")
    frame = read_observations(tmp_path / "series.nc").to_frame()
    np.testing.assert_array_equal(frame["value"], [271, 272, np.nan, 274, 275, 276])
    assert list(frame["latitude"]) == [10, 20] * 3
    assert list(frame["station"]) == ["Ab", "Cde"] * 3
    assert [time[5:10] for time in frame["time"][::2]] == ["02-29", "02-30", "03-01"]


@pytest.mark.parametrize(
    "link",
    [
        ("site", [1, 2], {"sample_dimension": "obs"}),
        ("obs", [0, 1, 1], {"instance_dimension": "site"}),
    ],
)
def test_ragged_arrays(tmp_path, link):
    places = {"lat": ("site", [10.0, 20.0]), "lon": ("site", [30.0, 40.0])}
    values = {"depth": ("obs", [0.0, 0.0, 5.0]), "temp": ("obs", [1.0, 2.0, 3.0]), "link": link}
    xr.Dataset(places | values).to_netcdf(tmp_path / "ragged.nc")
    table = read_observations(tmp_path / "ragged.nc")
    assert table.variables == ["temp"]
    assert (list(table.position["longitude"]), list(table.value)) == ([30, 40, 40], [1, 2, 3])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    path = tmp_path / "points.nc"
    xr.Dataset({name: ("n", np.ones(500)) for name in ("lat", "lon", "h")}).to_netcdf(
        path, format=form
    )
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="cut short"):
        read_observations(path)


def test_too_many_values_are_refused_before_they_are_read(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("n", 10**11)
        for name in ("lat", "lon", "h"):
            file.createVariable(name, "f4", ("n",), chunksizes=(1000,))
    for read in (read_observations, read_profile):
        with pytest.raises(InputError, match="limit"):
            read(tmp_path / "huge.nc")


def test_a_flowline_in_netcdf(tmp_path):
    x = np.arange(20.0)
    speed = np.where(x == 5, -1.0, 1 + x / 10)[None]
    xr.Dataset(
        {
            "usurf": ("x", 1200 - 10 * x, {"units": "m"}),
            "field7": ("x", 1500 - 5 * x, {"long_name": "ice thickness", "units": "m"}),
            "speed": (("time", "x"), speed, {"units": "m d-1", "missing_value": -1.0}),
        },
        {"x": ("x", x, {"units": "km"})},
    ).to_netcdf(tmp_path / "flowline.nc")
    profile = read_profile(tmp_path / "flowline.nc")
    np.testing.assert_allclose(profile.distance, 1000 * x)
    np.testing.assert_allclose(profile.thickness, 1500 - 5 * x)
    np.testing.assert_allclose(profile.speed, np.where(x == 5, np.nan, 365.25 * speed[0]))


def test_dart_s_aircraft_reports(reference_data):
    table = read_observations(reference_data / "formats/obs_seq.final.ascii.small")
    first = table.to_frame().iloc[0]
    assert len(table) == 10
    assert (first["variable"], first["pressure"]) == ("ACARS_TEMPERATURE", 23950)
    assert first["time"] == "2019-12-01T21:00:03"


def test_dart_s_lorenz_63(reference_data):
    table = read_observations(reference_data / "dart/obs_seq.final")
    np.testing.assert_allclose(table.error**2, np.full(600, 8.0))
    assert list(table.position["index"]) == [0, 1, 2] * 200
    assert list(table.model_time(unit="1h")[::3]) == list(range(0, 1200, 6))
    misfit = table.extras["posterior ensemble mean"] - table.extras["truth"]
    assert np.sqrt(np.mean(misfit**2)) == pytest.approx(1.001710, abs=1e-6)
    out = read_observations(reference_data / "dart/obs_seq.out")
    np.testing.assert_array_equal(out.value, table.value)


def test_ioda(reference_data):
    table = read_observations(reference_data / "formats/sfc_tv_obs_2018041500.nc4")
    d = table.value - table.extras["GsiHofX"]
    assert len(table) == 39
    assert d.mean() == pytest.approx(-0.3657, abs=5e-5)
    assert np.sqrt(np.mean(d**2)) == pytest.approx(3.341, abs=5e-4)


def test_raw_station_reports(reference_data):
    table = read_observations(reference_data / "stations/95031800_sao.cdf")
    table = table.select(table.variable == "PSL")
    assert len(table) == 2084
    assert np.isnan(table.position["latitude"]).sum() == 529
    assert np.nanmin(table.position["longitude"]) == pytest.approx(-790.2)
    assert np.abs(table.model_time("1995-03-18", "h")).max() < 1
