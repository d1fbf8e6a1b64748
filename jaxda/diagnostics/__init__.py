"""Checks of a run: without the truth, against it, and of its derivatives."""

from jaxda.diagnostics.check import check_derivatives as check_derivatives
from jaxda.diagnostics.derivatives import adjoint_test as adjoint_test
from jaxda.diagnostics.derivatives import gradient_test as gradient_test
from jaxda.diagnostics.derivatives import tangent_linear_test as tangent_linear_test
from jaxda.diagnostics.divergence import check_divergence as check_divergence
from jaxda.diagnostics.innovations import chi_squared as chi_squared
from jaxda.diagnostics.innovations import degrees_of_freedom as degrees_of_freedom
from jaxda.diagnostics.innovations import departures as departures
from jaxda.diagnostics.innovations import desroziers as desroziers
from jaxda.diagnostics.scores import crps as crps
from jaxda.diagnostics.scores import rank_histogram as rank_histogram
from jaxda.diagnostics.scores import rmse as rmse
from jaxda.diagnostics.scores import spread as spread
from jaxda.diagnostics.sensitivity import observation_impact as observation_impact
from jaxda.diagnostics.sensitivity import (
    single_observation_increment as single_observation_increment,
)
