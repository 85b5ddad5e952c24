"""What the package raises and warns about."""

import warnings


class InputError(ValueError):
    """The data or settings cannot be used. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The result stands, but rests on something about the data that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
