"""The report's pictures, read back pixel by pixel."""

import io

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from jaxfilt.report.canvas import ticks
from jaxfilt.report.figures import (
    Lines,
    Picture,
    Plot,
    draw_lines,
    draw_loss,
    draw_pictures,
    draw_plots,
)


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)), int)


def where(image, colour, tolerance=6):
    return np.argwhere(np.abs(image - colour).max(axis=-1) <= tolerance)


def test_ticks_are_few_within_the_limits_and_labelled_with_their_values():
    random = np.random.default_rng(0)
    for size, share in 10.0 ** random.uniform([-30, -9], [30, 1], (2000, 2)):
        low = size * random.choice([-1, 0, 1])
        high = low + size * share
        found = ticks(low, high)
        assert 2 <= len(found) <= 5
        for label, value in found.items():
            assert abs(float(label) - value) < 1e-4 * (high - low)
            assert -1e-4 < (value - low) / (high - low) < 1 + 1e-4
    assert list(ticks(-0.3, 1.1)) == ["0", "0.5", "1"]


def test_a_map_has_its_first_row_at_the_bottom_and_viridis_colours():
    values = np.array([[0, 0.3], [np.nan, 1]])
    image = pixels(draw_pictures([Picture("", values, np.array([0.0, 1.0]))]))[:, :270]
    colours = [*(255 * colormaps["viridis"]([0.0, 0.3, 1.0])[:, :3]), (217, 220, 225)]
    low, middle, high, grey = (np.median(where(image, x), axis=0) for x in colours)
    assert low[0] == middle[0] > high[0] == grey[0] and low[1] == grey[1] < high[1] == middle[1]


def test_a_point_lies_level_with_its_ticks():
    seconds, measured = np.array([0.0, 10, 30]), np.array([0.0, 4, 1])
    plot = Plot("", measured, np.full(3, np.nan))
    image = pixels(draw_plots([plot], seconds, np.array([False, True, False])))
    row, column = where(image, (0x47, 0x50, 0x5F)).mean(axis=0)
    black = (image == 0).all(axis=-1)
    left, bottom = black.sum(axis=0).argmax(), black.sum(axis=1).argmax()
    up, across = np.flatnonzero(black[:, left - 3]), np.flatnonzero(black[bottom + 3])
    assert (len(up), len(across)) == (5, 4)  # 4 to 0, and 0 to 30
    assert abs(row - up[0]) < 1.5 and abs(column - across[1]) < 1.5


@pytest.mark.parametrize(
    "values",
    [[np.nan] * 2, [0, 0], [5], [1, np.inf, np.nan, 2], [1e-320, 0], [-3e38, 3e38], [1, 1 + 1e-15]],
)
def test_any_values_and_any_name_can_be_drawn(values):
    y, name = np.array(values, float), "$\\x\n肝\udc80" * 40
    x = np.arange(len(y))
    for png in (
        draw_lines([Lines(name, x, {"truth": y, "other": y})], "x"),
        draw_plots([Plot(name, y, y)], x, x > 0),
        draw_loss(y),
        draw_pictures([Picture(name, y[None]), Picture("", y[:, None], abs(y[0]), False)]),
    ):
        assert pixels(png).shape[1:] == (1140, 3) and pixels(png).min() == 0
