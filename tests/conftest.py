import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import settings

# The tests spend most of their time compiling, and these flags cut that to a quarter.
_FLAGS = [f"--xla_backend_optimization_level={os.environ.get('JAXDA_TEST_OPTIMISATION', 0)}"]
if jaxlib.__version__.startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores
gc.set_threshold(200_000)  # tracing makes many objects, and few cycles

jax.config.update("jax_num_cpu_devices", 3)  # only the tests of meshes use more than the first
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory maps, and Linux kills a process that has more than 65,530 of them."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data, whose licences keep it out of this repository."""
    folder = os.environ.get("JAXDA_REFERENCE_DATA")
    if not folder:
        pytest.skip("JAXDA_REFERENCE_DATA is not set")
    return Path(folder)
