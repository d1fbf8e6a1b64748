"""The local ensemble transform Kalman filter."""

import warnings
from typing import Any

from jaxda.core.problem import Problem
from jaxda.core.schedule import Schedule
from jaxda.errors import JaxdaWarning
from jaxda.sequential.etkf import TransformFilter


class LETKF(TransformFilter):
    """The ETKF at each place, with R⁻¹ multiplied by the taper `localization` (Hunt et al. 2007).

    Fields without a place are updated by all the observations, untapered. The log-likelihood is
    that of the unlocalised forecast ensemble. The other options are those of the `ETKF`. Inflation
    acts everywhere, also at places that see no observation.
    """

    def prepare(self, problem: Problem, schedule: Schedule) -> Any:
        prepared = super().prepare(problem, schedule)
        if self.localization is None:
            warnings.warn(
                "An LETKF without `localization` is the ETKF.", JaxdaWarning, stacklevel=3
            )
        return prepared
