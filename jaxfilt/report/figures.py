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
_NARROWEST_SCALE = 0.2  # of its middle, so that a flat map looks flat


class Map(NamedTuple):
    title: str
    values: Float[np.ndarray, "x y"]


class Picture(NamedTuple):
    """`scale` is the values that set the colours, or the limit of a scale about zero."""

    title: str
    values: Float[np.ndarray, "rows columns"]
    scale: np.ndarray | float | None = None
    square: bool = True  # its pixels


class Lines(NamedTuple):
    title: str
    x: Float[np.ndarray, " points"]
    named: dict[str, Float[np.ndarray, " points"]]  # one named "truth" is drawn as a grey band


class Plot(NamedTuple):
    title: str
    measured: Float[np.ndarray, " frames"]
    fitted: Float[np.ndarray, " frames"]


def set_title(axes: Axes, text: str) -> None:
    """Users' names are never formulas, and letters that the font lacks become question marks."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    text = text if len(text) <= _LONGEST_TITLE else text[: _LONGEST_TITLE - 1] + "…"
    text = "".join(c if c.isprintable() and font.get_char_index(ord(c)) else "?" for c in text)
    axes.set_title(text, fontsize=10, parse_math=False, y=1)


def grid_of_cells(count: int, columns: int, height: float) -> tuple[Figure, list[Any]]:
    """A figure, and for each cell the function that puts axes at fractions of it."""
    rows = -(-count // columns)
    figure = Figure((_WIDTH, height * rows), dpi=100)

    def cell(k: int) -> Any:
        row, column = divmod(k, columns)
        return lambda x, y, w, h: figure.add_axes(
            ((column + x) / columns, (rows - 1 - row + y) / rows, w / columns, h / rows)
        )

    return figure, list(map(cell, range(count)))


def as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _show(figure: Figure, cell: Any, picture: Picture, aspect: Any, trim: float) -> None:
    """The colour scale leaves out `trim` percent at either end. NaN is grey."""
    title, values, scale, _ = picture
    if isinstance(scale, float):
        name, low, high = "RdBu_r", -scale, scale
    else:
        scale = values if scale is None else scale
        finite = scale[np.isfinite(scale)].astype(float)
        low, high = np.percentile(finite, [trim, 100 - trim]) if finite.size else (0, 1)
        slack = max(_NARROWEST_SCALE * abs(high + low) / 2 - (high - low), 0) / 2
        name, low, high = "viridis", low - slack, high + slack
    axes, colours = cell(0.03, 0.04, 0.68, 0.82), colormaps[name].with_extremes(bad="#d9dce1")
    image = axes.imshow(
        values, colours, vmin=low, vmax=high, origin="lower", interpolation="nearest"
    )
    axes.set_aspect(aspect)
    axes.set_axis_off()
    set_title(axes, title)
    bar = figure.colorbar(image, cell(0.73, 0.08, 0.03, 0.74), format="%.3g")
    bar.set_ticks(MaxNLocator(4, steps=[1, 2, 5, 10]))
    bar.ax.tick_params(labelsize=8)


def draw_maps(maps: Sequence[Map | None], aspect: float, columns: int) -> bytes:
    figure, cells = grid_of_cells(len(maps), columns, 2.35)
    for cell, (title, values) in ((c, m) for c, m in zip(cells, maps, strict=True) if m):
        _show(figure, cell, Picture(title, values.T), aspect, 0.5)
    return as_png(figure)


def draw_pictures(pictures: Sequence[Picture], columns: int | None = None) -> bytes:
    columns = columns or min(max(len(pictures), 3), 4)
    figure, cells = grid_of_cells(len(pictures), columns, 9.4 / columns)
    for cell, picture in zip(cells, pictures, strict=True):
        _show(figure, cell, picture, 1 if picture.square else "auto", 0.02)
    return as_png(figure)


def _finish_plot(axes: Axes, title: str, label: str) -> None:
    axes.set_xlabel(label, fontsize=9)
    axes.xaxis.set_label_coords(0.5, -0.16)
    axes.locator_params(nbins=4)
    axes.yaxis.set_major_formatter("{x:.4g}")
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    set_title(axes, title)


def draw_lines(plots: Sequence[Lines], label: str, columns: int = 3) -> bytes:
    figure, cells = grid_of_cells(len(plots), columns, 2.6)
    for k, (cell, (title, x, named)) in enumerate(zip(cells, plots, strict=True)):
        axes = cell(0.05 * columns, 0.19, 0.96 - 0.05 * columns, 0.68)
        for name, y in named.items():
            style: Any = {"color": "#c3c8d0", "lw": 4} if name == "truth" else {"lw": 1.2}
            axes.plot(x, y, label=name, marker="." if len(x) == 1 else None, **style)
        axes.axhline(0, color="#eceff3", zorder=0)
        if len(named) > 1 and (k == 0 or list(named) != list(plots[0].named)):
            axes.legend(fontsize=7, framealpha=0.7)
        _finish_plot(axes, title, label)
    return as_png(figure)


def draw_plots(plots: Sequence[Plot], seconds: np.ndarray, used: np.ndarray) -> bytes:
    figure, cells = grid_of_cells(len(plots), 3, 2.4)
    for cell, (title, measured, fitted) in zip(cells, plots, strict=True):
        axes = cell(0.15, 0.19, 0.81, 0.68)
        measured = np.where(np.isfinite(measured), measured, np.nan)
        axes.plot(seconds[used], measured[used], ".", color="#47505f", markersize=4)
        axes.plot(seconds[~used], measured[~used], "x", color="#9aa2af", markersize=4)
        axes.plot(seconds, fitted, color="#d1491f", linewidth=1.3)
        _finish_plot(axes, title, "time (s)")
    return as_png(figure)


def draw_loss(history: Float[np.ndarray, " steps"]) -> bytes:
    figure, [cell] = grid_of_cells(1, 1, 2.6)
    axes = cell(0.08, 0.19, 0.6, 0.76)
    axes.plot(history, color="#d1491f", linewidth=1.3)
    axes.set_xlabel("step", fontsize=9)
    axes.set_ylabel("loss", fontsize=9)
    axes.ticklabel_format(useOffset=False)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    return as_png(figure)
