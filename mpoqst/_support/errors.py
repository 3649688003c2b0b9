"""The one exception for bad input."""


class InputError(ValueError):
    """Data, a state, a file or a setting that cannot be used. The message names the cause."""
