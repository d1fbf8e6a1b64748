"""The yardstick: a large product of float64 matrices, by XLA and by NumPy's BLAS."""

import jax.numpy as jnp
import numpy as np

from .tasks import Outputs, Run


def product(problem: tuple[str, int]) -> Run:
    library, size = problem
    matrix = np.random.default_rng(0).normal(size=(size, size))
    matrix = jnp.asarray(matrix) if library == "jax" else matrix

    def run() -> Outputs:
        return {"corner": np.asarray((matrix @ matrix)[0, 0])}

    return run
