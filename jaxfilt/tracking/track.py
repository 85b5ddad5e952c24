"""Follows a contour through a sequence, forwards and backwards from the frame it was drawn on."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxfilt.core.arguments import floats
from jaxfilt.core.driver import Filter
from jaxfilt.core.tracing import is_traced
from jaxfilt.errors import InputError, warn
from jaxfilt.filters.particles.filter import PROPOSALS
from jaxfilt.tracking import constants, kalman, particles
from jaxfilt.tracking.cavity import Cavity
from jaxfilt.tracking.gvf import window_side
from jaxfilt.tracking.inputs import checked_contour, checked_frames, prepare
from jaxfilt.tracking.passes import Start, run_pass
from jaxfilt.tracking.polygons import (
    contour_rmse,
    crosses_itself,
    evenly_spaced,
    interpolate,
    positions,
    signed_area,
)

METHODS = ("kalman", *PROPOSALS)


class FrameStatus(enum.IntEnum):
    """Whether a frame's contour was seen in it. The numbers are stored in files."""

    OK = 0
    BLANK = 1
    LOST = 2
    NO_CAVITY = 3


@dataclasses.dataclass(frozen=True)
class Track:
    """A contour in every frame. Where `status` is not 0, it is interpolated from good frames.

    With `NO_CAVITY` it is then shrunk to the area of the blood that is left inside it.

    Attributes:
        contours: x and y of the given points, in pixels.
        areas: What each contour encloses, in pixels.
        status: A `FrameStatus` for each frame.
        match: The correlation of the contour's surroundings with those in the start frame and
            the frame before. The contour is lost below 0.5, or if this falls by 35% at once.
        closure: If cyclic, how far the forward pass ends from where it began: an RMS, in pixels.
        weight_variance: Of a particle method: the variance of weights scaled to a mean of one.
        settings: What was used.
    """

    contours: Float[np.ndarray, "frames points 2"]
    areas: Float[np.ndarray, " frames"]
    status: Int[np.ndarray, " frames"]
    match: Float[np.ndarray, " frames"]
    closure: float | None
    weight_variance: Float[np.ndarray, " frames"] | None
    settings: dict[str, Any]


class _Pass(NamedTuple):
    """In the order of the sequence, with the return to the start frame in that frame's place."""

    contours: Float[np.ndarray, "frames points 2"]
    match: Float[np.ndarray, " frames"]
    weight_variance: Float[np.ndarray, " frames"]
    good: Bool[np.ndarray, " frames"]
    no_cavity: Bool[np.ndarray, " frames"]  # an edge was followed, but not the cavity's
    trust: Float[np.ndarray, " frames"]  # 1 / the drift's variance; 0 where the pass does not go


def _run(
    tracker: Any,
    images: np.ndarray,
    cavity: Cavity,
    ring: np.ndarray,
    start: int,
    direction: int,
    cyclic: bool,
) -> _Pass:
    # An open sequence is also run all the way round, so that one compiled loop serves any start.
    visited = start + direction * np.arange(1, len(images) + 1)
    order = visited % len(images)
    first = Start(floats(images[start]), floats(ring))
    found = run_pass(tracker, first, floats(images[order]))
    contours, match = np.asarray(found.contour, float), np.asarray(found.match, float)
    outside = np.any((contours < -1) | (contours > images.shape[:0:-1]), -1).mean(1)
    tangled = np.array([crosses_itself(x[:: len(x) // 32]) for x in contours])
    good = np.asarray(found.seen) & (outside <= constants.MOST_OUTSIDE) & ~tangled
    good &= signed_area(contours) > 0
    reached = cyclic | (visited == order)
    by_frame = np.argsort(order)
    no_cavity = cavity.missing(contours[by_frame], (good & reached)[by_frame])[order]
    good &= ~no_cavity
    trust = reached / np.cumsum(np.where(good, 1, constants.LOST_FRAME_COST))
    variance = np.zeros_like(match) if found.weight_variance is None else found.weight_variance
    parts = contours, match, np.asarray(variance, float), good, no_cavity, trust
    return _Pass(*(x[by_frame] for x in parts))


def _merged(passes: list[_Pass]) -> _Pass:
    """Each frame's mean over the passes that saw its contour, by their trust."""
    every = _Pass(*map(np.stack, zip(*passes, strict=True)))
    usable = every.good & (every.trust > 0)
    weights = every.trust * (usable | ~usable.any(0))
    total = weights.sum(0)
    weights /= np.where(total > 0, total, 1)
    contours, match, variance = (np.einsum("pf,pf...->f...", weights, x) for x in every[:3])
    good = usable.any(0)
    return _Pass(contours, match, variance, good, every.no_cavity.any(0) & ~good, total)


def _bridged(contours: np.ndarray, good: Bool[np.ndarray, " frames"], cyclic: bool) -> np.ndarray:
    if good.all():
        return contours
    frames, period = np.arange(len(good)), len(good) if cyclic else None
    return np.apply_along_axis(
        lambda x: np.interp(frames, frames[good], x[good], period=period), 0, contours
    )


def _as_drawn(rings: np.ndarray, ring: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The drawn points move with the tracked ones, and finer detail keeps its proportion."""
    even, wanted = np.arange(len(ring)) / len(ring), positions(drawn)
    detail = drawn - interpolate(ring, even, wanted)
    scales = np.sqrt(np.abs(signed_area(rings) / signed_area(ring)))
    return np.stack([interpolate(x, even, wanted) for x in rings]) + scales[:, None, None] * detail


def _settings(method: str | None, paper: bool, seed: int) -> dict[str, Any]:
    method = ("gfpf" if paper else METHODS[0]) if method is None else method
    if method not in METHODS or (paper and method not in PROPOSALS):
        choices = ", ".join(PROPOSALS if paper else METHODS)
        whose = " in the paper" * paper
        raise InputError(f"There is no method {method!r}{whose}. Choose from {choices}.", "method")
    if not 0 <= seed < 2**31:
        raise InputError(f"The seed is {seed}. Choose one from 0 to {2**31 - 1}.", "seed")
    settings: dict[str, Any] = {"method": method, "paper": paper}
    if method == "kalman":
        return settings | {"tracked_points": constants.KALMAN_POINTS}
    return settings | {
        "tracked_points": particles.POINTS,
        "particles": particles.PARTICLES,
        "seed": seed,
    }


def _tracker(settings: dict[str, Any], ring: np.ndarray) -> Filter[Start, Any]:
    if settings["method"] == "kalman":
        return kalman.KalmanTracker()
    key = jax.random.key(settings["seed"])
    return particles.ParticleTracker(key, settings["method"], settings["paper"], window_side(ring))


def _warn_of(status: np.ndarray) -> None:
    bridged = "Their contours come from the nearest good frames."
    causes = {
        FrameStatus.BLANK: "These frames are blank: {}. " + bridged,
        FrameStatus.LOST: "The contour was lost in these frames: {}. " + bridged,
        FrameStatus.NO_CAVITY: (
            "The contour no longer borders the cavity in these frames: {}. The cavity closes or "
            "leaves the slice, or the contour has slipped into the wall. Their areas are rough "
            "estimates from the blood's signal. Check them in the report."
        ),
    }
    for kind, cause in causes.items():
        if len(frames := np.flatnonzero(status == kind)):
            listed = ", ".join(map(str, frames[:20])) + f" and {len(frames) - 20} more" * (
                len(frames) > 20
            )
            warn(cause.format(listed))


def track_contour(
    frames: Float[ArrayLike, "frames rows columns"],
    contour: Float[ArrayLike, "points 2"] | Bool[ArrayLike, "rows columns"],
    method: str | None = None,
    *,
    start_frame: int = 0,
    cyclic: bool = False,
    paper: bool = False,
    pixel_mm: tuple[float, float] | None = None,
    seed: int = 0,
) -> Track:
    """Follow a closed contour through a sequence of images.

    Args:
        frames: On any grey scale.
        contour: x (column) and y (row) of its points in either winding, or a mask.
        method: "kalman" by default; or the particle filter "gfpf", "upf", "taylor" or "sir".
        start_frame: The frame that the contour was drawn on.
        cyclic: The last frame leads into the first. Two passes then go round, and are merged.
        paper: As Zhou et al.: "gfpf" by default, the most probable particle, and one pass round.
        pixel_mm: Between rows and between columns; it matters only if they differ.
        seed: Of the particle filters.

    Raises:
        InputError: The frames, the contour or an option cannot be used, or the call is under
            `jit`, `vmap` or `grad`: it runs on the host.
    """
    # Under jit, even constants turn into tracers.
    if is_traced(frames, contour, start_frame, pixel_mm, seed, jax.device_put(0)):
        raise InputError(
            "track_contour runs on the host, where it checks, merges and bridges its passes. It "
            "cannot be called under jit, vmap or grad. Call it outside, once for each sequence."
        )
    settings = _settings(method, paper, seed)
    images = checked_frames(frames, start_frame)
    given = checked_contour(contour, images.shape[1:])
    prepared = prepare(images, given, start_frame, pixel_mm)
    winding = 1 if signed_area(given) > 0 else -1
    drawn = given[::winding] / prepared.spacing
    ring = evenly_spaced(drawn, settings["tracked_points"])
    tracker = _tracker(settings, ring)

    needed = {1: start_frame < len(images) - 1, -1: start_frame > 0}
    needed = {1: True, -1: not paper} if cyclic else needed
    cavity = Cavity(prepared.images, ring, start_frame)
    passes = [
        _run(tracker, prepared.images, cavity, ring, start_frame, k, cyclic)
        for k in needed
        if needed[k]
    ]
    rings, match, variance, good, no_cavity, _ = _merged(passes)
    rings[start_frame], match[start_frame], variance[start_frame] = ring, 1, 0
    good[start_frame], no_cavity[start_frame] = True, False
    centres, rings = rings.mean(1), _bridged(rings, good, cyclic)
    # A contour in the wall has the wrong size, but is still centred on the cavity.
    rings = rings + no_cavity[:, None, None] * (centres - rings.mean(1))[:, None]
    no_cavity |= cavity.closed(rings, ~(good | no_cavity)) & ~prepared.blank
    if no_cavity.any():
        rings[no_cavity] = cavity.shrunk(rings)[no_cavity]
    contours = _as_drawn(rings, ring, drawn)[:, ::winding] * prepared.spacing
    contours[start_frame] = given

    status = np.select(
        [prepared.blank, no_cavity, ~good],
        [FrameStatus.BLANK, FrameStatus.NO_CAVITY, FrameStatus.LOST],
    )
    _warn_of(status)
    returned = passes[0].contours[start_frame] * prepared.spacing
    settings |= {"start_frame": int(start_frame), "cyclic": cyclic}
    return Track(
        contours,
        np.abs(signed_area(contours)),
        status,
        match,
        contour_rmse(returned, ring * prepared.spacing) if cyclic else None,
        variance if "particles" in settings else None,
        settings | {"reduced_by": float(prepared.spacing.min())},
    )
