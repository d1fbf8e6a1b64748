"""The local ensemble transform Kalman filter."""

import warnings

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike

from jaxda.core.batch import Batch
from jaxda.core.covariance.base import Covariance, mask_matrix
from jaxda.core.covariance.matrices import Diagonal
from jaxda.core.keys import Keys
from jaxda.core.method import Report
from jaxda.core.places import squared_distance
from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.core.status import Code, first_code
from jaxda.core.system import System
from jaxda.core.tapers import Taper
from jaxda.core.tiling import Tiling, make_tiling
from jaxda.errors import InputError, JaxdaWarning
from jaxda.linalg.local_transform import transform_rows, transform_tiles
from jaxda.linalg.roots import safe_sqrt
from jaxda.sequential.ensemble_filter import EnsembleFilter, Forecast
from jaxda.sequential.etkf import departures


class LETKF(EnsembleFilter):
    """The ETKF at each place, with R⁻¹ multiplied by a taper (Hunt et al. 2007).

    Fields without a place are updated by all the observations, untapered. The log-likelihood is
    that of the unlocalised forecast ensemble.

    Args:
        localization: the taper. The problem and its observations then need `locations`.
        members, inflation, rotation: as for `ETKF`. Inflation acts everywhere, also at places
            that see no observation.
    """

    localization: Taper | None

    def __init__(
        self,
        members: int | None = None,
        *,
        localization: Taper | None = None,
        inflation: ArrayLike = 1.0,
        rotation: bool = False,
    ) -> None:
        super().__init__(members, inflation=inflation, rotation=rotation)
        if not isinstance(localization, Taper | None):
            raise InputError(
                "`localization` must be GaspariCohn(half_width=...) or Cutoff(radius=...), "
                f"not {localization!r:.60}."
            )
        self.localization = localization

    def prepare(self, problem: Problem, schedule: Schedule) -> Tiling | None:
        members = self.ensemble_size(problem)
        if self.localization is None:
            warnings.warn(
                "An LETKF without `localization` is the ETKF.", JaxdaWarning, stacklevel=3
            )
            return None
        return make_tiling(problem, schedule, self.localization, members)

    def step(
        self, system: System, workspace: Tiling | None, carry: Array, cycle: Array, keys: Keys
    ) -> tuple[Array, Report]:
        carry, report = super().step(system, workspace, carry, cycle, keys)
        if workspace is None or self.localization is None:
            return carry, report
        too_wide = self.localization.support > workspace.reach * (1 + 1e-4)
        code = first_code((too_wide, Code.BEYOND_REACH), otherwise=report.code)
        return carry, report._replace(code=code)

    def update(self, forecast: Forecast, batch: Batch, workspace: Tiling | None) -> Array:
        tiling, taper = workspace, self.localization
        if tiling is None or taper is None:
            return forecast.mean[None, :] + departures(forecast.anomalies, forecast.transform)

        # Members go last from here on, so that a place's or an observation's are adjacent.
        count = len(forecast.anomalies)
        x = forecast.anomalies.T
        y, d = forecast.observed_anomalies.T, forecast.innovation
        independent = isinstance(batch.error, Diagonal)
        if independent:
            y, d = jax.vmap(batch.error.whiten, 1, 1)(y), batch.error.whiten(d)
        y, d = y / (count - 1) ** 0.5, d / (count - 1) ** 0.5
        layout = batch.cycle if len(tiling.neighbours) > 1 else 0
        observation_places = tiling.observation_places[layout]

        def one_chunk(chunk: tuple[Array, Array, Array]) -> Array:
            places, rows, near = chunk
            squared = squared_distance(
                places[:, :, None], observation_places[near][:, None], tiling.period
            )
            used = (near >= 0) & batch.present[near]
            weights = jnp.where(used[:, None, :], taper(safe_sqrt(squared)), 0.0)
            if independent:
                return transform_tiles(x[rows], y[near], d[near], weights)
            return _correlated_tiles(x[rows], y[near], d[near], weights, batch.error, near)

        # A gradient recomputes each chunk, instead of storing an N × N matrix for every place.
        chunks = (tiling.places, tiling.rows, tiling.neighbours[layout])
        local = lax.map(jax.checkpoint(one_chunk), chunks).reshape(-1, count)
        if tiling.global_rows.size:
            unplaced = departures(forecast.anomalies[:, tiling.global_rows], forecast.transform)
            local = jnp.concatenate([local, unplaced.T])
        return forecast.mean[None, :] + local[tiling.slots].T


def _correlated_tiles(
    x: Array, y: Array, d: Array, weights: Array, error: Covariance, near: Array
) -> Array:
    """`transform_tiles` for a correlated R.

    Each place uses √w R_local⁻¹ √w, where R_local holds the observations within its own reach.
    """

    def place(x: Array, y: Array, d: Array, w: Array, r: Array) -> Array:
        root = jnp.linalg.cholesky(mask_matrix(r, w > 0))
        tapered = safe_sqrt(w)[:, None] * jnp.column_stack([y, d])
        white = solve_triangular(root, tapered, lower=True)
        return transform_rows(x, white[:, :-1], white[:, -1])

    blocks = jax.vmap(error.submatrix)(jnp.maximum(near, 0))
    return jax.vmap(jax.vmap(place, in_axes=(0, None, None, 0, None)))(x, y, d, weights, blocks)
