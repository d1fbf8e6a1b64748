"""Models to assimilate into. Each is a pure JAX callable and knows no method.

`by_hand` has some of them again in NumPy, with their derivatives written out, for teaching.
"""

from jaxda.models import by_hand
from jaxda.models.lorenz import Lorenz63, Lorenz96
from jaxda.models.vorticity import Vorticity

__all__ = ["Lorenz63", "Lorenz96", "Vorticity", "by_hand"]
