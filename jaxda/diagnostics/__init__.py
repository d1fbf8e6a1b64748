"""Checks of a run: without the truth, against it, and of its derivatives."""

from jaxda.diagnostics.check import check_derivatives
from jaxda.diagnostics.derivatives import adjoint_test, gradient_test, tangent_linear_test
from jaxda.diagnostics.divergence import check_divergence
from jaxda.diagnostics.innovations import chi_squared, degrees_of_freedom, departures, desroziers
from jaxda.diagnostics.scores import crps, rank_histogram, rmse, spread
from jaxda.diagnostics.sensitivity import observation_impact, single_observation_increment

__all__ = [
    "adjoint_test",
    "check_derivatives",
    "check_divergence",
    "chi_squared",
    "crps",
    "degrees_of_freedom",
    "departures",
    "desroziers",
    "gradient_test",
    "observation_impact",
    "rank_histogram",
    "rmse",
    "single_observation_increment",
    "spread",
    "tangent_linear_test",
]
