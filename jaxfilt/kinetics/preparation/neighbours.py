"""Makes the pilot's voxels the starts of all others, if they prove as reliable as the library."""

import functools

import numpy as np
from jaxtyping import Float

from jaxfilt.core.status import Status
from jaxfilt.filters.iterated import Search
from jaxfilt.kinetics.execution.streamed import Streamed
from jaxfilt.kinetics.fitting.coordinates import scaled_by
from jaxfilt.kinetics.fitting.iterated import Iterated
from jaxfilt.kinetics.fitting.neighbours import Neighbours
from jaxfilt.kinetics.fitting.screening import LEAST_SIGNIFICANCE, Loaded
from jaxfilt.kinetics.fitting.voxel import Voxel
from jaxfilt.kinetics.preparation.pilot import Pilot, linearised, missed, variances_of
from jaxfilt.runtime.chunks import take

_COMPONENTS = 14
_CLEAR_SIGNAL = 4 * LEAST_SIGNIFICANCE  # the library decides on any curve that might be noise
_FEWEST = 32  # voxels, to be neighbours and to judge them by


def _components(vectors: Float[np.ndarray, "voxels some frames"]) -> np.ndarray:
    """Orthonormal columns that come closest to spanning each voxel's vectors."""
    some = vectors[::4]  # they are smooth, so these stand for all
    bases = np.linalg.qr(some.mT).Q.mT.reshape(-1, vectors.shape[2])
    return np.linalg.svd(bases, full_matrices=False).Vh[:_COMPONENTS].T


def _least_overlap(
    measured: Float[np.ndarray, "voxels components"], shapes: Float[np.ndarray, "voxels components"]
) -> float:
    """A neighbour may be twice as far off as those of all but the most unusual of these curves."""
    overlaps = measured / np.linalg.norm(measured, axis=1, keepdims=True) @ shapes.T
    np.fill_diagonal(overlaps, -1)
    usual = 1 - 2**2 * np.quantile(1 - overlaps.max(axis=1), 0.95)
    return float(max(usual, np.sqrt(_CLEAR_SIGNAL / (_CLEAR_SIGNAL + shapes.shape[1] - 1))))


def _from_fits(method: Iterated, voxels: Voxel, search: Search) -> Neighbours:
    dynamics, coordinates = method.dynamics, np.asarray(search.trial, float)
    fitted, jacobian = linearised(dynamics, coordinates, voxels.peak)
    used = ~np.isnan(voxels.curve).all(axis=0)
    weights = used / variances_of(dynamics, voxels, search, fitted)
    weight = np.median(weights / weights.max(axis=1, keepdims=True), axis=0)
    root = np.sqrt(weight)

    # The Gauss-Newton step for a change in each frame, and the components that carry it.
    precision = np.linalg.inv(method.prior.assumptions.covariance.astype(float))
    weighted = jacobian * weights[:, None]
    covariance = np.linalg.pinv(weighted @ jacobian.mT + precision, hermitian=True)
    by_frame = covariance @ weighted
    by_weighted_frame = by_frame / np.where(used, root, 1)
    components = _components(np.concatenate([by_weighted_frame, (fitted * root)[:, None]], axis=1))
    shapes = fitted * root @ components
    norms = np.linalg.norm(shapes, axis=1)
    shapes /= norms[:, None]

    # The same for a curve's shape in place of the fitted one, with the prior's pull.
    by_shape = by_weighted_frame @ components * norms[:, None, None]
    pull = covariance @ precision @ (coordinates - voxels.centre)[..., None]
    at_zero = -by_shape @ shapes[..., None] - pull
    # `scaled_by` need not scale the curve exactly, as where blood takes the place of tissue.
    growth = (scaled_by(dynamics, coordinates, np.full(len(fitted), 1.001)) - coordinates) / 0.001
    by_size = by_frame @ (fitted[..., None] - jacobian.mT @ growth[..., None])

    measured = np.where(np.isnan(voxels.curve), fitted, voxels.curve) * root @ components
    narrow = functools.partial(np.ascontiguousarray, dtype=voxels.curve.dtype)
    return Neighbours(
        dynamics,
        spread=np.sqrt(method.reach),
        projection=narrow(components * root[:, None]),
        coordinates=narrow(coordinates),
        shapes=narrow(shapes.T),
        sizes=narrow(norms * voxels.peak),
        gains=narrow(np.concatenate([by_shape, at_zero, by_size], axis=2)),
        used=used,
        least_overlap=_least_overlap(measured, shapes),
    )


def try_neighbours(
    method: Iterated, run: Streamed, sample: Loaded, pilot: Pilot
) -> tuple[Neighbours, Search] | None:
    """The neighbours, and the sample's searches from them, in which no voxel is its own.

    None if they miss more of the best minima than the library's starts do, beyond a single one.
    """
    good = pilot.search.status == Status.OK
    if np.count_nonzero(good) < _FEWEST:
        return None
    sample, voxels, search, costs = take((sample, pilot.voxels, pilot.search, pilot.costs), good)
    with np.errstate(all="ignore"):
        try:
            neighbours = _from_fits(method, voxels, search)
        except np.linalg.LinAlgError:  # a user's model is not finite beside an estimate
            return None
    starts, trusted = neighbours.guess(sample, np.arange(len(costs)))
    if np.count_nonzero(trusted) < _FEWEST:
        return None
    found, reached = run.from_each(method, take(voxels, trusted), starts[trusted, None])
    costs = costs[trusted]
    allowed = max(missed(costs[:, : method.starts], costs), 1 / len(costs))
    return (neighbours, found) if missed(reached, costs) <= allowed else None
