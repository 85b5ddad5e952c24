"""What every tracker starts from, and what it reports for each frame."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from jaxfilt.core.driver import Filter, scan_frames
from jaxfilt.runtime.kernels import kernel


class Start(NamedTuple):
    """Images are scaled so that the contour's surroundings span 1, and its inside is brighter."""

    image: Float[Array, "rows columns"]
    contour: Float[Array, "points 2"]


class Found(NamedTuple):
    contour: Float[Array, "*frames points 2"]
    match: Float[Array, "*frames"]
    seen: Bool[Array, "*frames"]
    weight_variance: Float[Array, "*frames"] | None = None


@kernel
def run_pass(
    tracker: Filter[Start, Any], start: Start, images: Float[Array, "frames rows columns"]
) -> Found:
    """Through the images in their order. The tracker's state holds its result as `found`."""
    return scan_frames(tracker, start, images, None, lambda state: state.found).history
