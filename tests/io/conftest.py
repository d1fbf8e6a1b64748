import numpy as np
import pandas as pd
import pytest

from jaxda.io.profile import read_profile


@pytest.fixture
def glacier():
    """A marine outlet of 41 rows, whose last 7 float."""
    distance = np.arange(41) * 1000.0
    thickness = 1500.25 - 0.025 * distance
    bed = -400.5 - 0.006 * distance
    return pd.DataFrame(
        {
            "distance": distance,
            "surface": np.maximum(bed + thickness, (1 - 917 / 1028) * thickness),
            "thickness": thickness,
            "bed": bed,
            "speed": 200.5 + 0.05 * distance,
        }
    )


@pytest.fixture
def read(tmp_path):
    """Save bytes, text or a DataFrame as a file, and read that."""

    def read(content, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        path = tmp_path / "glacier.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_profile(path, **options)

    return read


@pytest.fixture
def assert_same(glacier):
    """Check that a profile holds the values of the unchanged `glacier`."""
    clean = glacier.copy()

    def assert_same(profile, but=()):
        np.testing.assert_allclose(profile.x, clean.distance, atol=1e-6)
        for quantity in set(clean) - set(but):
            np.testing.assert_allclose(getattr(profile, quantity), clean[quantity], rtol=1e-9)

    return assert_same
