"""What a form must say: how a belief is predicted, updated and smoothed."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from jaxtyping import Array, Bool, Float

from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import Factors
from jaxfilt.filters.update import Linearisation

Belief = TypeVar("Belief")  # has a `mean` and a `covariance`


class Transition(NamedTuple):
    """From a frame to the next, linearised about the first one's filtered belief."""

    moved: Linearisation
    noise: Float[Array, "n n"]  # Q and the remainder
    subtract: Callable[[Array, Array], Array]  # of two states


class Form(abc.ABC, Generic[Belief]):
    """A way to hold a Gaussian belief. It knows nothing of the model."""

    @abc.abstractmethod
    def adopt(self, state: Any) -> Any:
        """A filter's state of any form, in this one."""

    @abc.abstractmethod
    def belief(self, state: Any) -> Belief:
        """What a state of this form believes."""

    @abc.abstractmethod
    def state(self, belief: Belief, lost_precision: Float[Array, ""], memory: Any) -> Any:
        """The state that holds a belief."""

    @abc.abstractmethod
    def is_sound(self, state: Any) -> Bool[Array, ""]:
        """Whether its covariance is finite and, up to rounding, positive semi-definite."""

    @abc.abstractmethod
    def factors(self, belief: Belief) -> Factors:
        """Of its covariance."""

    @abc.abstractmethod
    def spread(self, belief: Belief, linear: Linearisation) -> Float[Array, "m m"]:
        """The part of a function's covariance that is linear in the state."""

    @abc.abstractmethod
    def predict(
        self,
        belief: Belief,
        moved: Linearisation,
        spread: Float[Array, "n n"],
        factor: Float[Array, ""] | float,
        process_noise: Float[Array, "n n"],
    ) -> Belief:
        """After the transition `moved`, whose `spread` counts `factor` times."""

    @abc.abstractmethod
    def update(
        self,
        predicted: Belief,
        observed: Linearisation,
        noise: Float[Array, "m m"],
        value: Float[Array, " m"],
        measured: Bool[Array, " m"],
        process_noise: Float[Array, "n n"],
        lost_precision: Float[Array, ""],
    ) -> tuple[Belief, Float[Array, ""], Float[Array, ""]]:
        """After a measurement: the belief, the new `lost_precision`, and the log-likelihood."""

    def for_smoothing(self, state: Any) -> Any:
        """A first state from which each step also keeps what `look_back` needs."""
        return state

    def for_filtering(self, state: Any) -> Any:
        """Undoes `for_smoothing`."""
        return state

    @abc.abstractmethod
    def hindsight(self, last: Belief) -> Any:
        """What the last frame hands back to the one before."""

    @abc.abstractmethod
    def look_back(
        self, filtered: Belief, hindsight: Any, transition: Callable[[], Transition]
    ) -> tuple[Any, Gaussian, Bool[Array, ""]]:
        """A frame's hindsight from the next one's, its smoothed state, and whether that is lost."""
