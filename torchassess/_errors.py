"""The errors and warnings that users are expected to meet."""


class InputError(ValueError):
    """The input cannot be used. The message names the place and the remedy."""


class FitError(RuntimeError):
    """A computation could not give any result. The message says what to try."""


class FitWarning(UserWarning):
    """A result was produced, but it needs a look before it is used."""
