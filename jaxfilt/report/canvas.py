"""Text, lines and scales on a grid of cells, drawn with Pillow.

Importing matplotlib and drawing six curves with it took a third of a small fit's whole run.
"""

import contextlib
import functools
import importlib.util
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from PIL import Image, ImageDraw, ImageFont

WIDTH = 1140  # pixels, as are all lengths here
_TITLE, _SMALL = 14, 11  # font sizes
_TICK = 5
_FINER = 3  # lines are drawn this much larger and then reduced, which smooths them


class Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.left + self.width

    @property
    def bottom(self) -> int:
        return self.top + self.height

    def part(self, x: float, y: float, width: float, height: float) -> "Box":
        """In fractions of it, from its top left."""
        return Box(
            self.left + round(x * self.width),
            self.top + round(y * self.height),
            max(round(width * self.width), 1),
            max(round(height * self.height), 1),
        )

    def fitted(self, height_over_width: float) -> "Box":
        """The largest box of that shape, in its middle."""
        ratio = height_over_width * self.width / self.height
        width, height = min(1 / ratio, 1), min(ratio, 1)
        return self.part((1 - width) / 2, (1 - height) / 2, width, height)


@functools.cache
def _font(size: int) -> Any:
    """DejaVu Sans, from matplotlib's files or the system's. Pillow's own has few letters."""
    package = importlib.util.find_spec("matplotlib")
    folder = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf"
    try:
        return ImageFont.truetype(folder / "DejaVuSans.ttf", size, 0, "", ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size)


def ticks(low: float, high: float) -> dict[str, float]:
    """Two to five round values between the limits, by their labels."""
    least = (high - low) / 4.999
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 2.5, 5, 10, 20])
    step = steps[steps >= least][0]
    multiples = np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
    values = multiples * step + 0.0  # which is never -0
    digits = int(np.log10(max(abs(low), abs(high))) - np.floor(np.log10(step))) + 2
    return {f"{x:.{min(max(digits, 4), 15)}g}": float(x) for x in values}


class Pen:
    """Draws at positions that are fractions of a box, from its top left. NaN leaves a gap."""

    def __init__(self, image: Image.Image) -> None:
        self._draw, self._size = ImageDraw.Draw(image), np.array(image.size)

    def line(self, points: Float[np.ndarray, "n 2"], colour: str, width: float) -> None:
        pixels, finite = points * self._size, np.isfinite(points).all(axis=1)
        edges = np.flatnonzero(np.diff(finite, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            if stop - start == 1:
                self.dots(points[start:stop], colour, max(width, 4))
            else:
                path = pixels[start:stop].ravel().tolist()
                self._draw.line(path, colour, round(width * _FINER), "curve")

    def _squares(self, points: Float[np.ndarray, "n 2"], side: float) -> list[list[float]]:
        middles = points[np.isfinite(points).all(axis=1)] * self._size
        return np.hstack([middles - side * _FINER / 2, middles + side * _FINER / 2]).tolist()

    def dots(self, points: Float[np.ndarray, "n 2"], colour: str, size: float) -> None:
        for square in self._squares(points, size):
            self._draw.ellipse(square, colour)

    def crosses(self, points: Float[np.ndarray, "n 2"], colour: str, size: float) -> None:
        for left, top, right, bottom in self._squares(points, size):
            self._draw.line([left, top, right, bottom], colour, _FINER + 1)
            self._draw.line([left, bottom, right, top], colour, _FINER + 1)


class Canvas:
    """`cells` are its boxes, row by row."""

    def __init__(self, count: int, columns: int, cell_height: int) -> None:
        self._image = Image.new("RGB", (WIDTH, cell_height * -(-count // columns)), "white")
        self._draw, width = ImageDraw.Draw(self._image), WIDTH // columns
        self.cells = [
            Box(k % columns * width, k // columns * cell_height, width, cell_height)
            for k in range(count)
        ]

    def text(self, x: float, y: float, text: str, anchor: str, size: int = _SMALL) -> None:
        """`anchor` is Pillow's: left, middle or right, then top, middle or baseline (s)."""
        self._draw.text((round(x), round(y)), text, "black", _font(size), anchor)

    def text_width(self, text: str, size: int = _SMALL) -> int:
        return round(_font(size).getlength(text))

    def title(self, box: Box, cell: Box, text: str) -> None:
        """Above the box, and cut short to stay in the cell."""
        text = "".join(c if c.isprintable() else "?" for c in text[:200])
        while self.text_width(text, _TITLE) > cell.width - 4:
            text = text[:-2] + "…"
        half = self.text_width(text, _TITLE) / 2
        middle = np.clip(box.left + box.width / 2, cell.left + half, cell.right - half)
        self.text(middle, box.top - 8, text, "ms", _TITLE)

    def paste(self, box: Box, image: Image.Image, smooth: bool = False) -> None:
        how = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        self._image.paste(image.resize((box.width, box.height), how), (box.left, box.top))

    def frame(self, box: Box, colour: str = "black", fill: str | None = None) -> None:
        self._draw.rectangle([box.left - 1, box.top - 1, box.right, box.bottom], fill, colour)

    @contextlib.contextmanager
    def pen(self, box: Box) -> Iterator[Pen]:
        under = self._image.crop((box.left, box.top, box.right, box.bottom))
        fine = under.resize((_FINER * box.width, _FINER * box.height), Image.Resampling.NEAREST)
        yield Pen(fine)
        self._image.paste(fine.reduce(_FINER), (box.left, box.top))

    def x_axis(self, box: Box, low: float, high: float, label: str) -> None:
        self._draw.line([box.left - 1, box.bottom, box.right, box.bottom], "black")
        for text, value in ticks(low, high).items():
            x = round(box.left + box.width * (value - low) / (high - low))
            self._draw.line([x, box.bottom, x, box.bottom + _TICK], "black")
            self.text(x, box.bottom + _TICK + 13, text, "ms")
        self.text(box.left + box.width / 2, box.bottom + 38, label, "ms", _SMALL + 1)

    def y_axis(self, box: Box, low: float, high: float, on_right: bool = False) -> None:
        x, outward = (box.right, 1) if on_right else (box.left - 1, -1)
        self._draw.line([x, box.top - 1, x, box.bottom], "black")
        for text, value in ticks(low, high).items():
            y = round(box.bottom - (box.height + 1) * ((value - low) / (high - low)))
            self._draw.line([x, y, x + outward * _TICK, y], "black")
            self.text(x + outward * (_TICK + 3), y, text, "lm" if on_right else "rm")

    def png(self) -> bytes:
        self._image.save(file := io.BytesIO(), "png", compress_level=2)
        return file.getvalue()
