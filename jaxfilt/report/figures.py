"""Grids of maps and curves, as PNG. Margins are fixed, as automatic layout draws twice."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps, font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_WIDTH = 11.4  # inches, at 100 pixels each
_LONGEST_TITLE = 44


class Map(NamedTuple):
    title: str
    values: Float[np.ndarray, "x y"]


class Plot(NamedTuple):
    title: str
    measured: Float[np.ndarray, " frames"]
    fitted: Float[np.ndarray, " frames"]


def _title(axes: Axes, text: str) -> None:
    """Users' names are never formulas, and letters that the font lacks become question marks."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    text = text if len(text) <= _LONGEST_TITLE else text[: _LONGEST_TITLE - 1] + "…"
    text = "".join(c if c.isprintable() and font.get_char_index(ord(c)) else "?" for c in text)
    axes.set_title(text, fontsize=10, parse_math=False, y=1)


def _grid(count: int, columns: int, height: float) -> tuple[Figure, list[Any]]:
    """A figure, and for each cell the function that puts axes at fractions of it."""
    rows = -(-count // columns)
    figure = Figure((_WIDTH, height * rows), dpi=100)

    def cell(k: int) -> Any:
        row, column = divmod(k, columns)
        return lambda x, y, w, h: figure.add_axes(
            ((column + x) / columns, (rows - 1 - row + y) / rows, w / columns, h / rows)
        )

    return figure, list(map(cell, range(count)))


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def draw_maps(maps: Sequence[Map | None], aspect: float, columns: int) -> bytes:
    """Each colour scale leaves out the most extreme 0.5% at either end. NaN is grey."""
    figure, cells = _grid(len(maps), columns, 2.35)
    colours = colormaps["viridis"].with_extremes(bad="#d9dce1")
    for cell, (title, values) in ((c, m) for c, m in zip(cells, maps, strict=True) if m):
        axes = cell(0.03, 0.04, 0.68, 0.82)
        finite = values[np.isfinite(values)]
        low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1)
        image = axes.imshow(
            values.T, colours, vmin=low, vmax=high, origin="lower", interpolation="nearest"
        )
        axes.set_aspect(aspect)
        axes.set_axis_off()
        _title(axes, title)
        bar = figure.colorbar(image, cell(0.73, 0.08, 0.03, 0.74), format="%.3g")
        bar.set_ticks(MaxNLocator(4, steps=[1, 2, 5, 10]))
        bar.ax.tick_params(labelsize=8)
    return _png(figure)


def draw_plots(plots: Sequence[Plot], seconds: np.ndarray, used: np.ndarray) -> bytes:
    figure, cells = _grid(len(plots), 3, 2.4)
    for cell, (title, measured, fitted) in zip(cells, plots, strict=True):
        axes = cell(0.15, 0.19, 0.81, 0.68)
        measured = np.where(np.isfinite(measured), measured, np.nan)
        axes.plot(seconds[used], measured[used], ".", color="#47505f", markersize=4)
        axes.plot(seconds[~used], measured[~used], "x", color="#9aa2af", markersize=4)
        axes.plot(seconds, fitted, color="#d1491f", linewidth=1.3)
        axes.set_xlabel("time (s)", fontsize=9)
        axes.xaxis.set_label_coords(0.5, -0.16)
        axes.locator_params(nbins=4)
        axes.yaxis.set_major_formatter("{x:.4g}")
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        _title(axes, title)
    return _png(figure)


def draw_loss(history: Float[np.ndarray, " steps"]) -> bytes:
    figure, [cell] = _grid(1, 1, 2.6)
    axes = cell(0.08, 0.19, 0.6, 0.76)
    axes.plot(history, color="#d1491f", linewidth=1.3)
    axes.set_xlabel("step", fontsize=9)
    axes.set_ylabel("loss", fontsize=9)
    axes.ticklabel_format(useOffset=False)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    return _png(figure)
