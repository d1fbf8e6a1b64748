"""Models to assimilate into. Each is a pure JAX callable and knows no method."""

from jaxda.models.lorenz import Lorenz63, Lorenz96
from jaxda.models.vorticity import Vorticity

__all__ = ["Lorenz63", "Lorenz96", "Vorticity"]
