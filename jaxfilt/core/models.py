"""What a filter needs to know about a system."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.layout import Layout, as_arrays
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.errors import InputError, warn

Subtract = Callable[[Any, Any], Any]


class Gaussian(NamedTuple):
    """A normal distribution. Its mean may be a pytree, whose flattened order the matrix has."""

    mean: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n n"]


def flat_gaussian(given: Any, source: str) -> tuple[Layout, Gaussian]:
    """What the model's method of that name returned, as a vector and a matrix of floats."""
    mean, covariance = given
    mean = as_arrays(mean, f"The {source} mean")
    if not jax.tree.leaves(mean):
        raise InputError(f"The {source} mean holds no number.", "model")
    leaves = jax.tree.leaves((mean, as_arrays(covariance, f"The {source} covariance")))
    # Whole numbers count as JAX's default floats, and a lone Python number not at all.
    dtype = jnp.result_type(*(jnp.result_type(x, float) if x.ndim else x for x in leaves), float)
    layout = dataclasses.replace(Layout.of(mean), dtype=dtype)
    return layout, Gaussian(
        layout.vector(mean, f"The {source} mean"),
        layout.matrix(covariance, f"The {source} covariance"),
    )


def subtraction(model: Any, name: str) -> Subtract | None:
    """The model's optional method of that name. No base class has it, so fields may have it."""
    method = getattr(model, name, None)
    if not callable(method):
        return None
    if name in getattr(model, "__dataclass_fields__", ()):
        warn(f"{name} is a field of the model, and is not used. To use it, make it a method.")
        return None
    return method


def _shape(matrix: Any) -> tuple[int, ...]:
    return jnp.asarray(matrix).shape


class StateSpaceModel(eqx.Module):
    """x ← transition(x) + process noise, then y = observe(x) + observation noise.

    `inputs` is one frame's slice of whatever was passed to the run: a time step, a control, ...

    The state is a vector, or any pytree that `initial` gives as its mean. Its covariances are then
    matrices over the flattened leaves, or pytrees of variances and blocks.

    A model with angles adds the method `subtract_observations(a, b)`, which gives a - b the short
    way round. If `transition` wraps an angle, it also adds `subtract_states(a, b)`.
    """

    @abc.abstractmethod
    def initial(self) -> Gaussian:
        """The state one step before the first frame."""

    @abc.abstractmethod
    def transition(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " n"]:
        """The state at this frame, from the state at the one before."""

    @abc.abstractmethod
    def observe(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " m"]:
        """The measurement without noise."""

    @abc.abstractmethod
    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        """Q, which may be singular."""

    @abc.abstractmethod
    def observation_noise(self, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
        """R, which may depend on the expected measurement."""


class LinearModel(StateSpaceModel):
    """x ← F x + N(0, Q), then y = H x + N(0, R)."""

    prior: Gaussian
    F: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]

    def initial(self) -> Gaussian:
        return self.prior

    def transition(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " n"]:
        layout = Layout.of(state)
        if _shape(self.F) != (shape := (layout.size, layout.size)):
            raise InputError(f"F has shape {_shape(self.F)}; it must be {shape}.", "F")
        return layout.unflatten(matmul(jnp.asarray(self.F), layout.flatten(state)))

    def observe(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " m"]:
        state = Layout.of(state).flatten(state)
        if _shape(self.H)[-1:] != state.shape:
            raise InputError(
                f"H has shape {_shape(self.H)}; it needs a row for each measurement and a column "
                f"for each of the {len(state)} states.",
                "H",
            )
        return matmul(jnp.asarray(self.H), state)

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        return self.Q

    def observation_noise(self, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
        return self.R


class ParametricModel(eqx.Module):
    """A state-space model whose equations hold unknown constants, such as log rates.

    Parameters and state may be pytrees, and hold angles, as in a `StateSpaceModel`.
    """

    @abc.abstractmethod
    def prior(self) -> Gaussian:
        """What is known of the parameters before any frame."""

    @abc.abstractmethod
    def initial(self, parameters: Float[Array, " p"]) -> Gaussian:
        """The state one step before the first frame."""

    @abc.abstractmethod
    def transition(
        self, parameters: Float[Array, " p"], state: Float[Array, " n"], inputs: Any
    ) -> Float[Array, " n"]:
        """The state at this frame, from the state at the one before."""

    @abc.abstractmethod
    def observe(
        self, parameters: Float[Array, " p"], state: Float[Array, " n"], inputs: Any
    ) -> Float[Array, " m"]:
        """The measurement without noise."""

    @abc.abstractmethod
    def observation_noise(self, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
        """R, which may depend on the expected measurement."""

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        """Q of the state; none by default."""
        layout, prior = flat_gaussian(self.prior(), "prior")
        _, start = flat_gaussian(self.initial(layout.unflatten(prior.mean)), "initial")
        return jnp.zeros_like(start.covariance)

    def near(self, parameters: Float[Array, " p"]) -> "ParametricModel":
        """A model with the same values and first derivatives at `parameters`.

        Override it to do costly work, such as a matrix exponential, once for all frames.
        """
        return self


class Joint(NamedTuple):
    """The state of an `Augmented` model, unless both parts are vectors."""

    parameters: Any
    state: Any


class Augmented(StateSpaceModel):
    """A parametric model with [parameters, state] as its state, for the one-pass filters.

    If either is a pytree, the state is a named pair of `parameters` and `state`.

    Attributes:
        drift: The covariance that each frame adds to the parameters, or a function that gives it
            from the frame's inputs. By default they are constant.
    """

    model: ParametricModel
    drift: Float[Array, "p p"] | Callable[[Any], Float[Array, "p p"]] | None = None

    def _layouts(self) -> tuple[Layout, Layout]:
        """Of the parameters, and of the model's own state."""
        layout, prior = flat_gaussian(self.model.prior(), "prior")
        start = self.model.initial(layout.unflatten(prior.mean))
        return layout, flat_gaussian(start, "initial")[0]

    def _split(self, state: Any) -> Joint:
        if isinstance(state, Joint):
            return state
        return Joint(*jnp.split(state, [len(self.model.prior()[0])]))

    def initial(self) -> Gaussian:
        layout, prior = flat_gaussian(self.model.prior(), "prior")

        def joined(parameters: Array) -> Array:
            _, start = flat_gaussian(self.model.initial(layout.unflatten(parameters)), "initial")
            return jnp.concatenate([parameters, start.mean])

        parameters = layout.unflatten(prior.mean)
        own_layout, own = flat_gaussian(self.model.initial(parameters), "initial")
        jacobian = jax.jacfwd(joined)(prior.mean)
        covariance = matmul(jacobian, prior.covariance, jacobian.T)
        covariance += jnp.pad(own.covariance, (layout.size, 0))
        if layout.is_vector and own_layout.is_vector:
            return Gaussian(jnp.concatenate([prior.mean, own.mean]), covariance)
        mean: Any = Joint(parameters, own_layout.unflatten(own.mean))
        return Gaussian(mean, covariance)

    def transition(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " n"]:
        parameters, rest = self._split(state)
        return _like(state, parameters, self.model.transition(parameters, rest, inputs))

    def observe(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " m"]:
        return self.model.observe(*self._split(state), inputs)

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        # In the widest precision, as the run may have a wider one than either part.
        layout, own_layout = (dataclasses.replace(x, dtype=float) for x in self._layouts())
        own = own_layout.matrix(self.model.process_noise(inputs), "process_noise")
        own = jnp.pad(own, (layout.size, 0))
        # Variances in the structure of a network are callable too.
        follows = not layout.is_vector and type(self.drift) is type(self.model.prior()[0])
        drift = self.drift(inputs) if callable(self.drift) and not follows else self.drift
        if drift is None:
            return own
        if layout.is_vector and _shape(drift) != (shape := (layout.size, layout.size)):
            raise InputError(f"drift has shape {_shape(drift)}; it must be {shape}.", "drift")
        return own + jnp.pad(layout.matrix(drift, "drift"), (0, own_layout.size))

    def observation_noise(self, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
        return self.model.observation_noise(expected, inputs)

    @property
    def subtract_observations(self) -> Subtract | None:
        return subtraction(self.model, "subtract_observations")

    @property
    def subtract_states(self) -> Subtract | None:
        if (own := subtraction(self.model, "subtract_states")) is None:
            return None

        def subtract(a: Any, b: Any) -> Any:
            first, second = self._split(a), self._split(b)
            parameters = jax.tree.map(jnp.subtract, first.parameters, second.parameters)
            return _like(a, parameters, own(first.state, second.state))

        return subtract


def _like(joint: Any, parameters: Any, state: Any) -> Any:
    if isinstance(joint, Joint):
        return Joint(parameters, state)
    return jnp.concatenate([parameters, jnp.asarray(state)])
