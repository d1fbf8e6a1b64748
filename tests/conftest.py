import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data, whose licences keep it out of this repository."""
    folder = os.environ.get("JAXDA_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXDA_REFERENCE_DATA is not set")
    return Path(folder)
