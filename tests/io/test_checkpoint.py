import io
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxda
from jaxda.io.checkpoint import Checkpoints, read_checkpoint
from jaxda.io.output import write_run

CARRY = [np.arange(6.0).reshape(2, 3), np.array(True)]
REPORTS = [np.arange(6.0).reshape(3, 2), np.arange(3, dtype=np.int32), np.zeros((3, 0))]


@pytest.fixture
def store(tmp_path):
    store = Checkpoints(tmp_path, {"seed": 1}, [column[0] for column in REPORTS])
    store.append(REPORTS)
    store.save(CARRY)
    yield store
    store.close()


def test_the_files_are_as_documented(store):
    with np.load(store.folder / "state.npz", allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        np.testing.assert_array_equal(archive["carry_0"], CARRY[0])
    assert (header["format_version"], header["turn"]) == (1, 3)
    record = np.dtype([("", each["type"], tuple(each["shape"])) for each in header["reports"]])
    records = np.fromfile(store.folder / "reports.bin", record)
    for name, written, read in zip(record.names, REPORTS, store.reports.read(1, 9), strict=True):
        np.testing.assert_array_equal(records[name], written)
        np.testing.assert_array_equal(read, written[1:], strict=True)


def test_no_cut_or_changed_byte_passes_for_another_checkpoint(store):
    path = store.folder / "state.npz"
    whole, (header, _) = path.read_bytes(), read_checkpoint(path)
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at])
        with pytest.raises(jaxda.InputError, match="truncated or damaged"):
            read_checkpoint(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            found, carry = store.resume(CARRY)
        except jaxda.InputError:
            continue
        assert found == header
        np.testing.assert_equal(carry, CARRY)


def test_a_changed_report_is_found(store):
    with open(store.folder / "reports.bin", "r+b") as file:
        file.write(b"?")
    with pytest.raises(jaxda.InputError, match=r"reports\.bin is truncated or damaged"):
        store.resume(CARRY)


def test_pickles_later_formats_and_other_shapes_are_refused(store):
    with pytest.raises(jaxda.InputError, match="does not fit"):
        store.resume(CARRY[::-1])
    for header, message in (
        (np.array({"format_version": 1}), "damaged"),
        (np.frombuffer(b'{"format_version": 2}', "u1"), "later release"),
    ):
        np.savez(buffer := io.BytesIO(), header=header)
        (store.folder / "state.npz").write_bytes(buffer.getvalue())
        with pytest.raises(jaxda.InputError, match=message):
            store.resume(CARRY)


def test_load_opens_a_result_and_explains_anything_else(store, tmp_path):
    with pytest.raises(jaxda.InputError, match="not finished"):
        jaxda.load(tmp_path)
    dataset, file = xr.Dataset({"speed": ("x", [1.0, 2.0])}), tmp_path / "result.nc"
    write_run(tmp_path, dataset=dataset, summary={"a": 1}, figure=Figure((1, 1)), settings={})
    result = jaxda.load(tmp_path)
    assert result.equals(dataset)
    assert json.loads(result.attrs["summary"])["a"] == 1
    with jaxda.load(str(file), lazy=True) as lazy:
        assert float(lazy["speed"][1]) == 2
    whole = file.read_bytes()
    for write, message in (
        (lambda: result.assign_attrs(format_version=2).to_netcdf(file), "later release"),
        (lambda: dataset.to_netcdf(file), "did not write"),
        (lambda: file.write_bytes(whole[:200]), "damaged"),
        (file.unlink, "no result"),
    ):
        write()
        with pytest.raises(jaxda.InputError, match=message):
            jaxda.load(file)
