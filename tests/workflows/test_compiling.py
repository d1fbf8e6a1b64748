"""A program kept on disk gives the same results without being traced, and is never stale."""

import math
import os

import jax.numpy as jnp
import pytest

import jaxda
from jaxda.workflows import compiling

pytest.importorskip("flatbuffers")

TRACES = []


def scaled(values, power):
    TRACES.append(power)
    return {"error": jaxda.LowRank((values**power)[:, None]), "name": "kept"}


def test_a_program_is_traced_again_only_when_it_could_differ(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "programs_folder", lambda: tmp_path)
    monkeypatch.setattr(jaxda, "_imported_at", math.inf)

    def traces(values, power):
        """Of one call, as if in a new process."""
        compiling._loaded.clear()
        TRACES.clear()
        result = compiling.call_kept(scaled, jnp.array(values), power)
        assert result["error"].root[:, 0].tolist() == [value**power for value in values]
        assert result["name"] == "kept"
        return len(TRACES)

    assert traces([1.0, 2.0], 2) == 1
    assert traces([3.0, 4.0], 2) == 0
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert traces([3.0, 4.0], 2) == 1
    assert traces([3.0, 4.0], 3) == 1
    assert traces([3.0, 4.0, 5.0], 2) == 1
    monkeypatch.setattr(compiling, "source_digest", lambda: "edited")
    assert traces([3.0, 4.0], 2) == 1


def test_nothing_is_kept_if_the_source_has_changed_since_it_was_imported(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "programs_folder", lambda: tmp_path)
    monkeypatch.setattr(jaxda, "_imported_at", os.path.getmtime(compiling.__file__) - 1)
    assert compiling.call_kept(scaled, jnp.array([3.0]), 2)["error"].root.item() == 9
    assert not list(tmp_path.iterdir())
