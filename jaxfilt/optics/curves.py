"""The `icg` curve of every cell, and its slopes by the logs of Kep, Kpe, Kp and C0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.core.blocks import Block, map_blocks
from jaxfilt.kinetics import Frames
from jaxfilt.kinetics.catalogue import find_model
from jaxfilt.kinetics.coordinates import weak_prior
from jaxfilt.kinetics.dynamics import Dynamics, model_curve
from jaxfilt.kinetics.schedule import float_type, make_schedule

Logs = Float[np.ndarray, "4 cells"]

_BLOCK = Block(256)
_REACH = 7.0  # a rate stays within e to this of what the frames can see


def _with_slopes(dynamics: Dynamics, logs: Float[Array, " 3"]) -> tuple[Array, Array]:
    def curve(logs: Array) -> tuple[Array, Array]:
        return (model_curve(dynamics, jnp.append(jnp.exp(logs), 1)),) * 2

    slopes, values = jax.jacfwd(curve, has_aux=True)(logs)
    return values, slopes.T


class CellCurves:
    def __init__(self, times: Float[np.ndarray, " frames"]) -> None:
        self._dynamics = Dynamics(find_model("icg", False), make_schedule(Frames(times), None, 0))
        self.names = self._dynamics.names
        self._middle = weak_prior(self._dynamics, Frames(times)).centre[0]

    def __call__(
        self, logs: Logs
    ) -> tuple[Float[np.ndarray, "cells frames"], Float[np.ndarray, "4 cells frames"]]:
        rates = np.clip(logs[:3].T, self._middle - _REACH, self._middle + _REACH)
        kernel = eqx.Partial(_with_slopes, self._dynamics)
        values, slopes = map_blocks(kernel, _BLOCK, rates.astype(float_type(), order="C"))
        both = np.concatenate([slopes.swapaxes(0, 1), values[None]]) * np.exp(logs[3])[:, None]
        return both[3], both

    def closest(
        self, curve: Float[np.ndarray, " frames"], weights: Float[np.ndarray, " frames"]
    ) -> Float[np.ndarray, " 4"]:
        """The weighted least-squares fit of one curve, from the best of many starts."""
        from scipy.optimize import least_squares

        tried = np.vstack(
            [self._middle + np.mgrid[[slice(-3, 3, 8j)] * 3].reshape(3, -1), [0] * 512]
        )
        shapes, wanted = self(tried)[0] * weights, curve * weights
        sizes = np.maximum(shapes @ wanted, 0) / np.maximum(np.sum(shapes**2, axis=1), 1e-300)
        best = np.argmax(sizes * (shapes @ wanted))
        start = np.append(tried[:3, best], np.log(sizes[best]))
        found = least_squares(  # the weak pull holds what the curve does not show
            lambda x: np.append(self((start + x)[:, None])[0][0] * weights - wanted, x / 2),
            np.zeros(4),
            lambda x: np.vstack([(self((start + x)[:, None])[1][:, 0] * weights).T, np.eye(4) / 2]),
        )
        return start + found.x
