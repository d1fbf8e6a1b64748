"""The ensemble transform Kalman filter."""

from typing import Any

from jaxtyping import Array, Float

from jaxda.core.batch import Batch
from jaxda.linalg.transform import Transform
from jaxda.sequential.ensemble_filter import EnsembleFilter, Forecast


class ETKF(EnsembleFilter):
    """The ETKF with the symmetric square root (Bishop et al. 2001; Hunt et al. 2007).

    Args:
        members: the ensemble's size. Leave it out with an `Ensemble` background.
        inflation: multiplies the forecast anomalies before each analysis.
        rotation: mix the members after each analysis by a random rotation that keeps their mean
            and covariance.
    """

    def update(self, forecast: Forecast, batch: Batch, workspace: Any) -> Array:
        return forecast.mean[None, :] + departures(forecast.anomalies, forecast.transform)


def departures(anomalies: Float[Array, "N n"], transform: Transform) -> Float[Array, "N n"]:
    """The analysis members less the forecast mean: X A⁻¹Sᵀ R^(−1/2) d / √(N − 1) + X A^(−1/2)."""
    weights = transform.weights / (len(anomalies) - 1) ** 0.5
    return (weights[None, :] + transform.inverse_root) @ anomalies
