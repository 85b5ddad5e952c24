"""The edge between a user's model, whose state is any pytree, and filters that work on vectors."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.core.driver import Filter, Observation, State, StepInfo
from jaxfilt.core.layout import Layout, shaped
from jaxfilt.core.models import (
    Gaussian,
    ParametricModel,
    StateSpaceModel,
    Subtract,
    flat_gaussian,
    subtraction,
)
from jaxfilt.core.precision import all_float32, float_types, in_precision
from jaxfilt.errors import InputError
from jaxfilt.filters.angles import near
from jaxfilt.filters.equations import as_gaussian, as_observation, noise_of
from jaxfilt.runtime.compiler.backend import float64_is_on


def _observation_subtraction(model: Any) -> Subtract | None:
    if (own := subtraction(model, "subtract_observations")) is None:
        return None
    source = "What subtract_observations returns"
    return lambda a, b: shaped(own(a, b), a.shape, source).astype(a.dtype)


class Flattened(StateSpaceModel):
    """A model whose states are vectors, and whose results all have the layout's precision."""

    model: StateSpaceModel
    layout: Layout = eqx.field(static=True)

    def initial(self) -> Gaussian:
        return flat_gaussian(self.model.initial(), "initial")[1]

    def transition(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " n"]:
        moved = self.model.transition(self.layout.unflatten(state), inputs)
        return self.layout.vector(moved, "What transition returns")

    def observe(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " m"]:
        return jnp.asarray(self.model.observe(self.layout.unflatten(state), inputs), state.dtype)

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        return self.layout.matrix(self.model.process_noise(inputs), "process_noise")

    def observation_noise(self, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
        return noise_of(self.model, expected, inputs).astype(expected.dtype)

    @property
    def subtract_observations(self) -> Subtract | None:
        return _observation_subtraction(self.model)

    @property
    def subtract_states(self) -> Subtract | None:
        if (own := subtraction(self.model, "subtract_states")) is None:
            return None
        tree, source = self.layout.unflatten, "What subtract_states returns"
        return lambda a, b: self.layout.vector(own(tree(a), tree(b)), source)


class FlattenedParametric(ParametricModel):
    """A model whose parameters and states are vectors, all in one precision.

    Its `inputs` pair the model's with the frame's measurement, so that it can forecast an angle on
    that side of the cut.
    """

    model: ParametricModel
    parameters: Layout = eqx.field(static=True)
    state: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, model: ParametricModel, frames: Array, inputs: Any) -> "FlattenedParametric":
        layout, prior = flat_gaussian(model.prior(), "prior")

        dtype = jax.dtypes.canonicalize_dtype(float)

        def initial(dtype: Any) -> Gaussian:
            return model.initial(layout.unflatten(prior.mean.astype(dtype)))

        state = flat_gaussian(start := initial(dtype), "initial")[0]
        # A first state that only follows its parameters' precision does not ask for float32.
        asks = float64_is_on() and np.dtype(np.float32) in float_types(start)
        if asks and all_float32(model, prior, frames, inputs):
            dtype = flat_gaussian(initial(np.float32), "initial")[0].dtype
        return cls(model, *(dataclasses.replace(x, dtype=dtype) for x in (layout, state)))

    def prior(self) -> Gaussian:
        return in_precision(as_gaussian(self.model.prior(), "prior"), self.parameters.dtype)

    def initial(self, parameters: Float[Array, " p"]) -> Gaussian:
        given = self.model.initial(self.parameters.unflatten(parameters))
        return in_precision(as_gaussian(given, "initial"), self.state.dtype)

    def transition(
        self, parameters: Float[Array, " p"], state: Float[Array, " n"], inputs: Any
    ) -> Float[Array, " n"]:
        trees = self.parameters.unflatten(parameters), self.state.unflatten(state)
        return self.state.vector(
            self.model.transition(*trees, inputs[0]), "What transition returns"
        )

    def observe(
        self, parameters: Float[Array, " p"], state: Float[Array, " n"], inputs: Any
    ) -> Float[Array, " m"]:
        tree, (own, value) = self.parameters.unflatten(parameters), inputs
        observe = as_observation(lambda x: self.model.observe(tree, self.state.unflatten(x), own))
        expected = observe(state).astype(state.dtype)
        subtract = _observation_subtraction(self.model)
        if subtract is None or value.shape != expected.shape:  # the update names such a shape
            return expected
        return near(subtract, expected, jnp.where(value == value, value, expected))

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        return self.state.matrix(self.model.process_noise(inputs[0]), "process_noise")

    def observation_noise(self, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
        return noise_of(self.model, expected, inputs[0]).astype(expected.dtype)

    def near(self, parameters: Float[Array, " p"]) -> "FlattenedParametric":
        model = self.model.near(self.parameters.unflatten(parameters))
        return dataclasses.replace(self, model=model)


class VectorFilter(Filter[StateSpaceModel, State]):
    """A filter written for vectors. From outside, its states have the model's structure."""

    # The state's field that holds such vectors, and how many axes lie before theirs.
    _vectors: ClassVar[tuple[str, int]] = "mean", 0

    @abc.abstractmethod
    def _init_on_vectors(self, start: Gaussian) -> State:
        """`init`, from a vector and a matrix."""

    @abc.abstractmethod
    def _step_on_vectors(
        self, model: Flattened, state: State, observation: Observation
    ) -> tuple[State, StepInfo]:
        """`step`, on vectors."""

    def _converted(self, state: Any, convert: Callable[[Any], Any]) -> State:
        name = self._vectors[0]
        converted = convert(given := getattr(state, name))
        return state if converted is given else dataclasses.replace(state, **{name: converted})

    def init(self, model: StateSpaceModel) -> State:
        if isinstance(model, ParametricModel) or not hasattr(model, "initial"):
            raise InputError(
                f"{type(self).__name__} takes a StateSpaceModel, not {type(model).__name__}. "
                "A ParametricModel goes into Augmented(model), or to run_iterated.",
                "model",
            )
        layout, start = flat_gaussian(model.initial(), "initial")
        return self._converted(self._init_on_vectors(start), layout.unflatten)

    def step(
        self, model: StateSpaceModel, state: State, observation: Observation
    ) -> tuple[State, StepInfo]:
        name, batch_axes = self._vectors
        layout = Layout.of(getattr(state, name), batch_axes)
        flat = self._converted(state, layout.flatten)
        state, info = self._step_on_vectors(Flattened(model, layout), flat, observation)
        return self._converted(state, layout.unflatten), info
