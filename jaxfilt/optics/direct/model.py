"""The forward model: the `icg` model in each cell, then the Born operator, then the summary."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.tracing import namespace
from jaxfilt.inverse.data_space import DenseModel
from jaxfilt.optics.direct.curves import Logs, icg_curves
from jaxfilt.optics.direct.summary import mixed

State = Float[Any, "4 cells"]


def log_changes(state: State, bright_is_linear: bool) -> tuple[Logs, Logs]:
    """From the uniform body's logs, and their derivatives by the state.

    In logs, a bright point would be cheaper than a dim patch with as much dye. So for the built-in
    prior, C0's state is the sinh of its log, which grows as C0 itself does.
    """
    xp, bent = namespace(state), bright_is_linear & (np.arange(4) == 3)[:, None]
    return xp.where(bent, xp.arcsinh(state), state), xp.where(bent, (1 + state**2) ** -0.5, 1)


class Readings(DenseModel):
    """The summary's departure from a uniform body's, which float32 holds better than the whole.

    Attributes:
        centre: The logs of that body, whose C0 is the unit.
        middle: As for `icg_curves`.
        analysis: From a curve to its coefficients.
        weights: The Born operator.
        filters: From a pair's coefficients to its shares of the summary's shapes.
        mixes: As in `Summary`, like `shape_of_mix`.
        response: Those three in one, for the Jacobian. They are faster apart for all else.
    """

    centre: Float[Array, "4 1"]
    middle: Float[Array, ""]
    times: Float[Array, " frames"]
    uniform: Float[Array, " frames"]
    analysis: Float[Array, "frames terms"]
    weights: Float[Array, "pairs cells"]
    filters: Float[Array, "pairs shapes terms"]
    mixes: Float[Array, "pairs m"]
    shape_of_mix: Int[Any, " m"]
    response: Float[Array, "cells terms m"]
    bright_is_linear: bool = eqx.field(static=True)

    def _coefficients(self, state: State) -> Float[Array, "cells terms"]:
        logs = self.centre + log_changes(state, self.bright_is_linear)[0]
        return matmul(icg_curves(logs, self.times, self.middle) - self.uniform, self.analysis)

    def __call__(self, image: State) -> Float[Array, " m"]:
        by_pair = matmul(self.weights, self._coefficients(image))
        return mixed(jnp.sum(self.filters * by_pair[:, None], 2), self.mixes, self.shape_of_mix)

    def jacobian(self, image: State) -> Float[Array, "4 cells m"]:
        by_map = jax.jacfwd(lambda x: self._coefficients(image + x[:, None]))(0 * image[:, 0])
        return matmul(by_map.mT, self.response).swapaxes(0, 1)

    def information(self, image: State, precision: Array) -> Array:
        """The dense solver only asks that it is positive."""
        return jnp.ones_like(image)
