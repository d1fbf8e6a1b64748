"""What the bundled models share."""

import equinox as eqx


class Model(eqx.Module):
    """A module that can be given to `jax.jit` as a function, which needs a hash."""

    __hash__ = object.__hash__
