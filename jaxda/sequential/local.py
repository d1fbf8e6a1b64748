"""Working place by place, on the observations near each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxda.core.batch import Batch
from jaxda.core.covariance.base import Covariance, mask_matrix
from jaxda.core.covariance.matrices import Diagonal
from jaxda.core.places import squared_distance
from jaxda.core.tapers import Taper
from jaxda.core.tiling import Tiling
from jaxda.linalg.roots import safe_sqrt


class Chunk(NamedTuple):
    """Some tiles: their places' numbers, their observations, and the taper between the two."""

    rows: Int[Array, "t P r"]
    near: Int[Array, "t U"]
    weights: Float[Array, "t P U"]


def map_chunks(work: Callable[[Chunk], Any], tiling: Tiling, taper: Taper, batch: Batch) -> Any:
    """`work` on each chunk in turn, stacked. A missing observation has no weight."""
    layout = batch.cycle if len(tiling.neighbours) > 1 else 0
    observation_places = tiling.observation_places[layout]

    def one_chunk(chunk: tuple[Array, Array, Array]) -> Any:
        places, rows, near = chunk
        squared = squared_distance(
            places[:, :, None], observation_places[near][:, None], tiling.period
        )
        used = (near >= 0) & batch.present[near]
        return work(Chunk(rows, near, jnp.where(used[:, None, :], taper(safe_sqrt(squared)), 0.0)))

    # A gradient recomputes each chunk, instead of storing an N × N matrix for every place.
    chunks = (tiling.places, tiling.rows, tiling.neighbours[layout])
    return lax.map(jax.checkpoint(one_chunk), chunks)


def whiten_locally(
    columns: Float[Array, "p k"], error: Covariance, chunk: Chunk
) -> tuple[Float[Array, "t P U k"], Float[Array, "t P"]]:
    """The columns as each place sees them, with √w R⁻¹ √w as the inverse covariance, and ln|R|.

    R holds only the observations that have weight at that place.
    """
    near, used = jnp.maximum(chunk.near, 0), chunk.weights > 0
    tapered = safe_sqrt(chunk.weights)[..., None] * columns[near][:, None]
    if isinstance(error, Diagonal):
        std = jnp.where(used, error.std[near][:, None, :], 1.0)
        return tapered / std[..., None], 2 * jnp.sum(jnp.log(std), axis=-1)

    def place(tapered: Array, used: Array, block: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(mask_matrix(block, used))
        return solve_triangular(root, tapered, lower=True), 2 * jnp.sum(jnp.log(jnp.diag(root)))

    blocks = jax.vmap(error.submatrix)(near)
    return jax.vmap(jax.vmap(place, in_axes=(0, 0, None)))(tapered, used, blocks)


def update_by_place(
    anomalies: Float[Array, "L N n"],
    local: Callable[[Float[Array, "t P Lr N"], Chunk], Array],
    unplaced: Callable[[Float[Array, "L N g"]], Array],
    tiling: Tiling,
    taper: Taper,
    batch: Batch,
) -> Float[Array, "L N n"]:
    """Apply `local` to the rows at each place, of all L times, and `unplaced` to the others."""
    times, count, _ = anomalies.shape
    x = anomalies.transpose(2, 0, 1)  # members last, so that those of a place are adjacent

    def work(chunk: Chunk) -> Array:
        return local(x[chunk.rows].reshape(*chunk.rows.shape[:2], -1, count), chunk)

    updated = map_chunks(work, tiling, taper, batch).reshape(-1, times, count)
    if tiling.global_rows.size:
        others = unplaced(anomalies[..., tiling.global_rows])
        updated = jnp.concatenate([updated, others.transpose(2, 0, 1)])
    return updated[tiling.slots].transpose(1, 2, 0)
