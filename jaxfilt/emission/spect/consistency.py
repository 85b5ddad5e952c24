"""Tests the geometry against the counts, without a reconstruction.

A changing image can absorb almost any error of geometry, so chi-square does not show one. Nor does
a mere difference between conjugate views, which attenuation and kinetics also make. The geometry
is doubted only if one of the usual faults, once undone, removes most of that difference.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfilt.emission.spect.conjugates import SAME_DEG, Head, Views, mirrored, mismatch
from jaxfilt.emission.spect.scan import SpectScan
from jaxfilt.errors import warn

_WIDTHS = 1, 2, 4  # of the edge filter, in bins
_LEAST_BINS, _MOST_BINS = 16, 128
_LEAST_VIEWS, _MOST_VIEWS = 6, 32  # the second for each pair of heads
_MOST_PAIRS, _MOST_OPPOSED = 36, 6  # of heads; eight heads have no more
_CONVERGENCES_DEG = np.outer([1, -1], [10, 20, 30, 45, 60, 80]).ravel()  # at the head's edge
_AGREEING = 0.8  # of the views, on a shift
_MOST_UNEXPLAINED = 0.1  # of the variance of the centroids
_HEAD_ERRORS_DEG = range(-90, 91, 6)


class _Fault(NamedTuple):
    """What it takes to suspect one. More is asked where a real body could pass for it."""

    least_mismatch: float
    least_gain: float  # by which undoing it divides the mismatch
    cause: str


_CENTRE = _Fault(0.05, 2, "the centre of rotation were {:.2g} mm to one side")
_CONVERGING = _Fault(0.2, 3, "the collimator were a pinhole or a fan beam")
_DIRECTION = _Fault(0.05, 6, "the heads turned the other way, or were in the opposite order")
_HEAD_ANGLE = _Fault(0.2, 5, "two opposed heads were about {:.0f}° off their stated angles")
_MIRRORED = _Fault(0.7, 5, "one head's bins were in reverse order")


class _Trial(NamedTuple):
    fault: _Fault
    stated: float  # the mismatch with the study's geometry
    undone: float
    size: float = 0.0


def _pooled(scan: SpectScan) -> tuple[Float[np.ndarray, "2 frames heads bins"], float]:
    """The mean rate over slices and a draw of its noise, on an even grid; and that grid's step."""
    from scipy.interpolate import make_interp_spline

    sums = np.zeros((3, *scan.geometry.counts_shape))
    for counts, factor, background in map(scan.sinogram, scan.active):
        known = np.isfinite(counts) & (factor > 0)
        factor = np.where(known, factor, 1).astype(float)
        sums += np.where(known, [(counts - background) / factor, counts / factor**2, known], 0)
    errors = np.sqrt(np.abs(sums[1])) * np.random.default_rng(0).normal(size=sums[1].shape)
    both = np.stack([sums[0], errors]) / np.where(sums[2] > 0.75 * sums[2].max(), sums[2], np.nan)

    places, order = np.unique(scan.geometry.bins_mm, return_index=True)
    step, reach = np.median(np.diff(places)), min(-places[0], places[-1])
    count = max(int(2 * reach / step + 1.01), 0)
    merged = max(count // _MOST_BINS, 1)
    count -= count % merged
    grid = (np.arange(count) - (count - 1) / 2) * step
    missing, values = (
        make_interp_spline(places, x[..., order], 1, axis=-1)(grid)
        for x in (np.isnan(both), np.nan_to_num(both))
    )
    values = np.where(missing > 0.01, np.nan, values)
    return values.reshape(*both.shape[:-1], count // merged, merged).mean(-1), step * merged


def _shifted(views: Views, by: int) -> Views:
    source = np.arange(views.shape[-1]) - by
    inside = (source >= 0) & (source < len(source))
    return np.where(inside, views[..., source % len(source)], np.nan)


def _compared(
    fault: _Fault, own: Views, stated: Views, undone: Views, width: float, size: float = 0
) -> _Trial:
    """On the lines that both geometries pair, if those are most of the stated ones."""
    paired = np.isfinite(own + stated)
    shared = paired & np.isfinite(undone)
    if shared.sum() < 0.4 * paired.sum() or shared.any(1).sum() < _LEAST_VIEWS:
        return _Trial(fault, 0, 1)
    own = np.where(shared, own, np.nan)
    before, after = (float(mismatch(own, x, width)) for x in (stated, undone))
    return _Trial(fault, before, after, size)


def _of_centre(own: Views, stated: Views, width: float, step_mm: float) -> Iterator[_Trial]:
    """An offset shifts all views alike, while activity that moves shifts each by its angle."""
    most = own.shape[1] // 4
    shifts = np.arange(-most, most + 1)
    each = np.array([mismatch(own, _shifted(stated, k), width, -1) for k in shifts])
    favoured = shifts[np.nan_to_num(each, nan=np.inf).argmin(0)]
    middle = int(np.median(favoured))
    if np.mean(np.abs(favoured - middle) <= 1) > _AGREEING:
        yield from (
            _compared(_CENTRE, own, stated, _shifted(stated, k), width, abs(k) * step_mm / 2)
            for k in (middle - 1, middle, middle + 1)
            if min(abs(k), abs(middle)) > 1  # blur and attenuation move an edge by part of a bin
        )


def _meeting(
    heads: list[Head], among: Bool[np.ndarray, "heads heads"], turn: float, reach: float = SAME_DEG
) -> list[tuple[Head, Head]]:
    """Pairs whose second head has a view `turn` degrees from one of the first's. Of many, some."""
    # One bin tells whether a view is known.
    marks = [np.where(np.isfinite(x.edges).any(1, keepdims=True), 0, np.nan) for x in heads]
    owners = np.repeat(np.arange(len(heads)), [len(x) for x in marks])
    angles, own = np.concatenate([x.angles for x in heads])[:, None] + turn, np.vstack(marks)
    meets = np.zeros_like(among)
    for k, (head, mark) in enumerate(zip(heads, marks, strict=True)):
        seen = np.isfinite(own + head._replace(edges=mark).at(angles, reach))
        meets[owners[seen[:, 0]], k] = True
    pairs = np.argwhere(meets & among)
    chosen = np.linspace(0, len(pairs) - 1, min(len(pairs), _MOST_PAIRS)).round().astype(int)
    return [(heads[i], heads[j]) for i, j in pairs[chosen]]


def _of_opposed_views(heads: list[Head], width: float, step_mm: float) -> Iterator[_Trial]:
    pairs = []
    for one, other in _meeting(heads, np.tri(len(heads), dtype=bool).T, 180):
        rows = np.flatnonzero(np.isfinite(one.edges + other.at(one.angles[:, None] + 180)).any(1))
        rows = rows[:: 1 + len(rows) // _MOST_VIEWS]
        pairs.append((Head(*(x[rows] for x in one)), other))

    def opposite(turn: np.ndarray | float) -> Views:
        return mirrored(np.vstack([b.at(a.angles[:, None] + 180 - turn) for a, b in pairs]))

    if sum(len(a.edges) for a, _ in pairs) < _LEAST_VIEWS:
        return
    own, stated = np.vstack([a.edges for a, _ in pairs]), opposite(0)
    yield from _of_centre(own, stated, width, step_mm)
    # With converging holes, a line at the angle γ to the normal is seen again after 180° ± 2γ.
    for edge in _CONVERGENCES_DEG:
        undone = opposite(edge * np.linspace(-1, 1, own.shape[1]))
        yield _compared(_CONVERGING, own, stated, undone, width)


def _of_opposed_heads(one: Head, other: Head, width: float) -> Iterator[_Trial]:
    """They see the same moment, so no kinetics can part their views."""
    stated = mirrored(other.at(one.angles[:, None] + 180))
    yield _compared(_MIRRORED, one.edges, stated, mirrored(stated), width)
    for error in _HEAD_ERRORS_DEG:
        undone = mirrored(other.at(one.angles[:, None] + 180 + error))
        yield _compared(_HEAD_ANGLE, one.edges, stated, undone, width, abs(error))


def _stands_still(heads: list[Head]) -> bool:
    """Whether the views' centroids follow a sinusoid, as those of a static object do.

    Attenuation adds a second harmonic to it.
    """
    turns = np.radians(np.concatenate([x.angles for x in heads]))
    centroids = np.concatenate([x.centroids for x in heads])
    turns, centroids = (x[np.isfinite(centroids)] for x in (turns, centroids))
    basis = np.transpose([f(k * turns) for k in range(3) for f in (np.cos, np.sin)])
    residuals = centroids - basis @ np.linalg.lstsq(basis, centroids)[0]
    return len(turns) > 2 * basis.shape[1] and residuals.var() < _MOST_UNEXPLAINED * centroids.var()


def _of_direction(
    heads: list[Head], angles: np.ndarray, among: Bool[np.ndarray, "heads heads"], width: float
) -> Iterator[_Trial]:
    """Where one head takes over from another, the two see through the same attenuation."""
    reach = 1.05 * np.median(np.abs((np.diff(angles, axis=0) + 180) % 360 - 180))

    def at_handovers(heads: list[Head]) -> float:
        if not (pairs := _meeting(heads, among, 0, reach)):
            return np.nan
        own = np.vstack([a.edges for a, _ in pairs])
        others = np.vstack([b.at(a.angles[:, None], reach) for a, b in pairs])
        return float(mismatch(own, others, width))

    turned = [
        x._replace(angles=(2 * start - x.angles) % 360)
        for x, start in zip(heads, angles[0], strict=True)
    ]
    # Activity that passes from one side to the other also swaps the first and last views.
    if _stands_still(turned):
        yield _Trial(_DIRECTION, at_handovers(heads), at_handovers(turned))


def _trials(
    heads: list[Head], angles: np.ndarray, width: float, step_mm: float
) -> Iterator[_Trial]:
    yield from _of_opposed_views(heads, width, step_mm)

    def disagreement(pair: tuple[Head, Head]) -> float:
        opposite = mirrored(pair[1].at(pair[0].angles[:, None] + 180))
        return float(np.nan_to_num(mismatch(pair[0].edges, opposite, width)))

    opposed = np.array([(np.abs((angles.T - x) % 360 - 180) < SAME_DEG).all(1) for x in angles.T])
    pairs = [(heads[i], heads[j]) for i, j in np.argwhere(np.triu(opposed))]
    for one, other in sorted(pairs, key=disagreement)[-_MOST_OPPOSED:]:
        yield from _of_opposed_heads(one, other, width)
    if (others := np.triu(~opposed, 1)).any() and len(angles) > 1:
        yield from _of_direction(heads, angles, others, width)


def _suspects(scan: SpectScan) -> Iterator[tuple[float, _Trial]]:
    """The faults that the counts point to, each with its gain."""
    angles = scan.geometry.angles_deg
    if not scan.active or len(np.unique(scan.geometry.bins_mm)) < _LEAST_BINS:
        return
    (rates, errors), step_mm = _pooled(scan)
    for width in _WIDTHS if rates.shape[-1] >= _LEAST_BINS else ():
        heads = [Head.of(x, rates[:, k], errors[:, k], width) for k, x in enumerate(angles.T)]
        noise = np.concatenate([x.noise for x in heads])
        if np.isnan(noise).all():
            continue
        for trial in _trials(heads, angles, width, step_mm):
            # A mismatch below that of noise is chance, and one of 0.001 is interpolation's.
            gain = trial.stated / (trial.undone + np.nanmean(noise) / 2 + 1e-3)
            if trial.stated > trial.fault.least_mismatch and gain > trial.fault.least_gain:
                yield gain, trial


def warn_of_geometry(scan: SpectScan) -> None:
    if suspects := list(_suspects(scan)):
        gain, trial = max(suspects, key=lambda x: x[0])
        warn(
            "Opposed or repeated views contradict each other. The geometry is probably wrong, and "
            f"so are the images and curves. The views would agree {gain:.0f} times better if "
            f"{trial.fault.cause.format(trial.size)}. Check the heads' angles, the direction and "
            "centre of rotation, that the collimator has parallel holes, and for motion."
        )
