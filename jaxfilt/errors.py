"""What the package raises and warns about."""

import warnings


class InputError(ValueError):
    """The data or settings cannot be used. The message gives the cause and the remedy.

    Attributes:
        argument: The name of the argument at fault, where it is a single one.
    """

    def __init__(self, message: str, argument: str | None = None) -> None:
        super().__init__(message)
        self.argument = argument


class DataWarning(UserWarning):
    """The result stands, but rests on something about the data that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
