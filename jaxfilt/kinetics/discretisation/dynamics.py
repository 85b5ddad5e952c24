"""A compartment model on a study's schedule, as a discrete-time system."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.tracing import entry, select
from jaxfilt.kinetics.discretisation.exponential import Propagator, System, lengthened, over_tick
from jaxfilt.kinetics.discretisation.schedule import Schedule, Step, Supply
from jaxfilt.kinetics.models.compartments import CompartmentModel, Values

T = TypeVar("T")
Lengthen = Callable[[T, T | None], T]


class Dynamics(eqx.Module):
    """The state is the compartments and, for frames with a duration, the frame's running mean.

    Attributes:
        asinh_scales: By name, for the signed parameters; see `coordinates.py`.
    """

    model: CompartmentModel
    schedule: Schedule
    asinh_scales: dict[str, Float[Any, ""]] = eqx.field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the fitted parameters, in the order of their vector."""
        own = tuple(parameter.name for parameter in self.model.parameters)
        return (*own, "delay") if self.schedule.max_delay else own

    @property
    def brevity(self) -> Float[Any, " frames"]:
        return self.schedule.steps.brevity[self.schedule.step_of_frame]

    @property
    def inverse_weight(self) -> Float[Any, " frames"]:
        return self.schedule.steps.inverse_weight[self.schedule.step_of_frame]

    def in_shared_sizes(self) -> "Dynamics":
        return dataclasses.replace(self, schedule=self.schedule.in_shared_sizes())

    def without_steps(self) -> "Dynamics":
        """For a kernel that needs only the parameters, and then serves every study."""
        nothing: Any = dict.fromkeys(field.name for field in dataclasses.fields(Schedule))
        schedule = Schedule(**nothing | {"max_delay": self.schedule.max_delay})
        return dataclasses.replace(self, schedule=schedule)

    def named(self, values: Float[Array, " p"]) -> Values:
        return Values(**dict(zip(self.names, values, strict=True)))

    def _uptake(self, p: Values) -> Float[Array, " n"]:
        return jnp.asarray(self.model.uptake(p), self.schedule.tick.dtype)

    def initial(self, p: Values) -> Float[Array, " state"]:
        content = self._uptake(p) * (not self.model.needs_input)
        return jnp.pad(content, (0, int(self.schedule.averaged)))

    def system(self, p: Values) -> System:
        tick = self.schedule.tick * (1 / self.model.seconds_per_time_unit)
        rates = jnp.asarray(self.model.rates(p), tick.dtype)
        return System(rates * tick, self._uptake(p) * (tick * self.model.needs_input))

    def _climb(self, lengthen: Lengthen[T], top: tuple[T, T | None], adds: Any) -> tuple[T, Any]:
        """One rung further. `top` is the highest so far and, if any rung adds it, the one below."""
        last, below = top
        if below is None:
            return lengthen(last, None), None
        return lengthen(last, select(adds, below, last)), last

    def _foot(self, shortest: T) -> tuple[T, T | None]:
        return shortest, None if self.schedule.adds is None else shortest

    def ladder(self, shortest: T, lengthen: Lengthen[T]) -> T:
        """The propagators of all step lengths; `pick` takes out a step's."""
        lowest, adds = self.schedule.lowest, self.schedule.adds
        if lowest:
            shortest = lax.scan(lambda x, _: (lengthen(x, None), None), shortest, length=lowest)[0]
        if self.schedule.one_length:
            return shortest

        def climb(top: tuple[T, T | None], adds: Any) -> tuple[Any, T]:
            return self._climb(lengthen, top, adds), top[0]

        adds = None if adds is None else adds[lowest:]
        return lax.scan(climb, self._foot(shortest), adds, self.schedule.rungs - lowest)[1]

    def pick(self, ladder: T, step: Step) -> T:
        if self.schedule.one_length:
            return ladder
        row = step.rung - self.schedule.lowest
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, row, 0, False, allow_negative_indices=False),
            ladder,
        )

    def for_step(self, p: Values, step: Step) -> Propagator:
        """One step's propagator, for filters whose parameters change at every step."""
        system = self.system(p)

        def climb(top: Any, rung: Array) -> tuple[Any, None]:
            wanted = True if self.schedule.one_length else rung < step.rung
            adds = None if self.schedule.adds is None else entry(self.schedule.adds, rung)
            above = self._climb(partial(lengthened, system), top, adds)
            return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), above, top), None

        foot = self._foot(over_tick(system))
        return lax.scan(climb, foot, jnp.arange(self.schedule.rungs - 1))[0][0]

    def _supply(self, p: Values, step: Step) -> Supply:
        zero = jnp.zeros((), self.schedule.tick.dtype)
        return self.schedule.supply(step, getattr(p, "delay", None)) or Supply(*[zero] * 4)

    def transition(
        self, p: Values, propagator: Propagator, state: Float[Array, " state"], step: Step
    ) -> Float[Array, " state"]:
        averaged = self.schedule.averaged
        if not averaged and not self.model.needs_input:  # the same in fewer operations
            return state + step.moves * matmul(propagator.growth, state)
        supply = self._supply(p, step)
        content = state[:-1] if averaged else state
        mean = propagator.mean(content, supply.level, supply.rise)
        timed = propagator._replace(ticks=propagator.ticks * step.moves)
        change = timed.change(self.system(p), mean, supply.level, supply.rise)
        if not averaged:
            return content + change
        seen = self.model.observe(p, mean, supply.plasma, supply.blood)
        return jnp.append(content + change, step.keep * state[-1] + step.share * seen)

    def observe(self, p: Values, state: Float[Array, " state"], step: Step) -> Float[Array, ""]:
        if self.schedule.averaged:
            return state[-1]
        supply = self._supply(p, step)
        return self.model.observe(p, state, supply.plasma, supply.blood)


def model_curve(dynamics: Dynamics, values: Float[Array, " p"]) -> Float[Array, " frames"]:
    p = dynamics.named(values)
    system = dynamics.system(p)
    ladder = dynamics.ladder(over_tick(system), partial(lengthened, system))

    def advance(state: Array, step: Step) -> tuple[Array, Any]:
        state = dynamics.transition(p, dynamics.pick(ladder, step), state, step)
        return state, dynamics.observe(p, state, step)

    _, on_steps = lax.scan(advance, dynamics.initial(p), dynamics.schedule.steps)
    return on_steps.at[dynamics.schedule.step_of_frame].get(mode="clip")
