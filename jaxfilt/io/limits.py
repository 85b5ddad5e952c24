"""The largest files that are read, so that a wrong header is refused before memory fills."""

import math

from jaxfilt.errors import InputError

MOST_VALUES = 1 << 36  # of a dynamic image, which can be read a frame at a time
MOST_VALUES_AT_ONCE = 1 << 32  # of one frame, a cine, or a study's projections
MOST_FRAMES = 1 << 20
MOST_TEXT_BYTES = 1 << 30


def check_size(shape: tuple[int, ...], most: int = MOST_VALUES_AT_ONCE) -> None:
    if math.prod(shape) > most:
        raise InputError(
            f"It claims the shape {shape}, which is over the limit of {most:,} values. "
            "Check its header, or split the study."
        )
