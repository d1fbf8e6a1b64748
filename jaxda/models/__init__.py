"""Models to assimilate into. Each is a pure JAX callable and knows no method.

`ice` is the glacier flowline. `by_hand` has some of the models again in NumPy, with their
derivatives written out, for teaching.
"""

from jaxda.models import by_hand, ice
from jaxda.models.lorenz import Lorenz63, Lorenz96
from jaxda.models.vorticity import Vorticity

__all__ = ["Lorenz63", "Lorenz96", "Vorticity", "by_hand", "ice"]
