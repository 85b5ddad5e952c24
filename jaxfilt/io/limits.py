"""The largest files that are read, so that a wrong header is refused before memory fills."""

import math

from jaxfilt.errors import InputError

MOST_VALUES = 1 << 36  # of an image, as it can be read a frame at a time
MOST_VALUES_AT_ONCE = 1 << 32  # of one frame, a cine, or a study's projections
MOST_FRAMES = 1 << 20
MOST_PIXELS_ACROSS = 1 << 12  # of a reconstruction
MOST_TEXT_BYTES = 1 << 30


def check_size(shape: tuple[int, ...], most: int = MOST_VALUES_AT_ONCE) -> None:
    if math.prod(shape) > most:
        raise InputError(
            f"It claims the shape {shape}, which is over the limit of {most:,} values. "
            "Check its header, or split the study."
        )


def check_text_size(size: int) -> None:
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"It holds {size:,} bytes of text, which is over the limit of {MOST_TEXT_BYTES:,}. "
            "Save so many curves as .npy or NIfTI."
        )


def check_side(pixels: float) -> None:
    if pixels > MOST_PIXELS_ACROSS:
        raise InputError(
            f"It asks for {pixels:,.0f} pixels or bins across, which is over the limit of "
            f"{MOST_PIXELS_ACROSS:,}. Check its sizes."
        )
