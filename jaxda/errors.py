"""The exceptions and warnings that jaxda raises."""


class InputError(ValueError):
    """An argument or a file is wrong. The message names it and says what would be right."""


class AssimilationError(RuntimeError):
    """A run failed on valid input. The message gives the cycle and the likely cause."""


class JaxdaWarning(UserWarning):
    """A run gave a result, but not quite the one that was asked for."""
