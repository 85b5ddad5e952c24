"""The default tracker: an iterated Kalman filter on a contour's smooth deformations.

Each point compares the image along its normal with what it saw in the start frame, which stops
drift, and in the frame before, which follows slow changes of appearance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.driver import Filter, Observation, StepInfo
from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.tracking import constants
from jaxfilt.tracking.matching import Look, is_seen, look, match
from jaxfilt.tracking.passes import Found, Start
from jaxfilt.tracking.pool import Pool, envelope_step, learn_pool
from jaxfilt.tracking.profiles import offsets, profiles, smoothed
from jaxfilt.tracking.shapes import ShapeSpace, by_mode, shape_space, solve

_TEMPLATE, _SHIFTS = offsets(*constants.TEMPLATE), offsets(*constants.SHIFTS)
_SEARCHED = offsets(*np.add(constants.TEMPLATE, constants.SHIFTS))
_SLIDING = np.indices((len(_SHIFTS), len(_TEMPLATE))).sum(0, dtype=np.int32)
_WINDOW_SD = np.where(_TEMPLATE < 0, *constants.WINDOW_SD)
_WINDOW = np.exp(-((_TEMPLATE / _WINDOW_SD) ** 2) / 2).astype(np.float32)
_WINDOW /= _WINDOW.sum()
_MOTION_SD = by_mode(constants.MOTION_SD)
_KEPT = by_mode(constants.MOTION_KEPT)
_MARGIN_KEPT = by_mode(constants.MARGIN_KEPT)


class _Known(NamedTuple):
    space: ShapeSpace
    pool: Pool
    template: Float[Array, "points samples"]
    look: Look


class _State(NamedTuple):
    belief: Gaussian
    template: Float[Array, "points samples"]  # of the last good frame, as are the next two
    look: Look
    match: Float[Array, ""]
    found: Found
    known: _Known


def _centred(values: Float[Array, "*batch samples"]) -> tuple[Array, Float[Array, "*batch 1"]]:
    centred = values - jnp.sum(values * _WINDOW, -1, keepdims=True)
    return centred, jnp.sum(centred**2 * _WINDOW, -1, keepdims=True)


def _mismatch(
    searched: Float[Array, "points wide"], template: Float[Array, "points samples"]
) -> Float[Array, "points shifts"]:
    """About 2 (1 - correlation), but flat where there is little contrast to match."""
    windows, variances = _centred(searched[:, _SLIDING])
    template, variance = _centred(template[:, None])
    faint = constants.FAINT_VARIANCE * jnp.mean(variance)
    difference = windows * lax.rsqrt(variances + faint) - template * lax.rsqrt(variance + faint)
    return jnp.sum(difference**2 * _WINDOW, -1)


def _pull(
    likelihood: Float[Array, "points shifts"], at: Array, width: Array
) -> tuple[Array, Array]:
    """The gradient and curvature of each point's log-likelihood, blurred by `width`."""
    distance = (_SHIFTS - at[:, None]) / width
    chance = jax.nn.softmax(jnp.log(likelihood) - distance**2 / 2, 1)
    mean = jnp.sum(chance * distance, 1)
    variance = jnp.sum(chance * distance**2, 1) - mean**2
    # On a flank the curvature vanishes; its floor keeps that point's step within two widths.
    return mean / width, jnp.maximum(1 - variance, jnp.abs(mean) / 2) / width**2


def _update(space: ShapeSpace, prior: Gaussian, image: Array, templates: Array) -> Gaussian:
    identity = jnp.eye(len(prior.mean), dtype=image.dtype)
    prior_precision = solve(prior.covariance, identity)

    def sample_anew(estimate: tuple[Array, Array], widths: Array) -> tuple[tuple, None]:
        origin = estimate[0]
        contour = space.contour(origin)
        jacobian, searched = space.jacobian(contour), profiles(image, contour, _SEARCHED)
        cost = jax.vmap(_mismatch, (None, 0))(searched, templates).mean(0)
        gain = (cost.min(1, keepdims=True) - cost) / constants.TEMPERATURE
        likelihood = jnp.exp(gain) + constants.OUTLIER

        def newton(estimate: tuple[Array, Array], width: Array) -> tuple[tuple, None]:
            x = estimate[0]
            gradient, curvature = _pull(likelihood, matmul(jacobian, x - origin), width)
            precision = prior_precision + matmul(jacobian.T * curvature, jacobian)
            uphill = matmul(gradient, jacobian) - matmul(prior_precision, x - prior.mean)
            return (space.upright(x + solve(precision, uphill)), precision), None

        return lax.scan(newton, estimate, widths)[0], None

    start = prior.mean, prior_precision
    (mean, precision), _ = lax.scan(sample_anew, start, jnp.array(constants.BLUR_WIDTHS))
    return Gaussian(mean, solve(precision, identity))


def _moved(space: ShapeSpace, x: Float[Array, " n"]) -> Float[Array, ""]:
    """0 at the drawn contour, and 1 well away from it."""
    return -jnp.expm1(-jnp.mean(jnp.sum((space.contour(x) - space.rest) ** 2, 1)) / 2)


class KalmanTracker(Filter[Start, _State]):
    def init(self, model: Start) -> _State:
        space = shape_space(model.contour)
        template, first = profiles(*model, _TEMPLATE), look(*model, model.contour)
        mean = jnp.zeros_like(space.modes[0, 0])
        found = Found(model.contour, jnp.zeros((), mean.dtype), jnp.array(True))
        known = _Known(space, learn_pool(space, model.image), template, first)
        return _State(Gaussian(mean, jnp.diag(mean)), template, first, found.match, found, known)

    def step(
        self, model: Start, state: _State, observation: Observation
    ) -> tuple[_State, StepInfo]:
        image, (space, pool, drawn, first) = observation.value, state.known
        spread = _KEPT[:, None] * state.belief.covariance * _KEPT
        noise = jnp.diag((space.reach * _MOTION_SD) ** 2)
        prior = Gaussian(_KEPT * state.belief.mean, spread + noise)
        # Away from the start frame, its trabeculae and the slips of the pen no longer apply.
        smooth = smoothed(drawn, constants.ANCHOR_HARMONICS)
        anchor = drawn + _moved(space, prior.mean) * (smooth - drawn)
        belief = _update(space, prior, image, jnp.stack([anchor, state.template]))

        x, contour = belief.mean, space.contour(belief.mean)
        margin = pool.margin * (1 + _moved(space, x) * (_MARGIN_KEPT - 1))
        share = constants.ENVELOPE_SHARE * pool.trust
        pull = share * (envelope_step(pool, space, image, x) - margin)
        now = look(image, contour, model.contour)
        agreement = match(now, first, state.look)
        seen = is_seen(agreement, state.match)

        # A frame that does not show the contour leaves the forecast, and widens the next search.
        good = space.upright(x + pull), belief, profiles(image, contour, _TEMPLATE), now, agreement
        coasting = prior.mean, prior, state.template, state.look, state.match
        shown, *kept = jax.tree.map(lambda a, b: jnp.where(seen, a, b), good, coasting)
        found = Found(space.contour(shown), agreement, seen)
        return _State._make([*kept, found, state.known]), StepInfo(0 * agreement)
