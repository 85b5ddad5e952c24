"""Learns a model's settings by gradient descent, through a filter or a MAP estimate."""

import enum
import functools
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfilt.core import constraints
from jaxfilt.core.constraints import Constraint, Trainable, trainable_fields, with_fields
from jaxfilt.core.driver import Filter
from jaxfilt.core.objectives import Loss, Minibatches, Objective, Values
from jaxfilt.core.precision import all_float32, in_precision
from jaxfilt.core.status import Status
from jaxfilt.errors import InputError, warn
from jaxfilt.runtime.executor import Executor
from jaxfilt.runtime.kernels import kernel

Model = TypeVar("Model")

_TOLERATED_FAILURES = 0.01  # of a minibatch


class Stop(enum.StrEnum):
    """Why tuning ended. The values are stored in files and never change."""

    FINISHED = "finished"
    STILL_MOVING = "still moving"
    NON_FINITE = "non-finite"
    CONSTANT_DATA = "constant data"

    @property
    def message(self) -> str:
        """The reason in words, with a remedy where there is one."""
        return {
            Stop.FINISHED: "All steps were taken.",
            Stop.STILL_MOVING: (
                "The steps ran out short of the optimum. Take more, or, where the data say little "
                "about a value, do not tune it."
            ),
            Stop.NON_FINITE: (
                "The loss or its gradient was not finite, so the last good values were kept. "
                "Start closer, take smaller steps, or use float64."
            ),
            Stop.CONSTANT_DATA: "No series both varies and is finite, so nothing was learned.",
        }[self]


@dataclass(frozen=True, eq=False)
class Tuned:
    """Learned settings.

    Attributes:
        values: The trainable fields, by name. A sub-module has an entry for each of its leaves.
        history: The mean loss of each step's minibatch.
        stop: Why tuning ended.
        model: The model with those values; None if they were loaded from a file.
        purpose: What the values are for, where the package checks that.
    """

    values: dict[str, Float[np.ndarray, "..."]]
    history: Float[np.ndarray, " steps"]
    stop: Stop
    model: Any = None
    purpose: str = field(default="", kw_only=True)

    def apply(self, model: Model) -> Model:
        """`model` with the learned values in place of its own."""
        own = {name: constraints.field(model, name) for name in self.values}
        for name, value in self.values.items():
            if (shape := np.shape(own[name])) != value.shape:
                raise InputError(f"{name} was tuned with shape {value.shape}, not {shape}.")
        # Values that were learned in float32 leave a float32 model so.
        with np.errstate(over="ignore"):
            exact = all(np.all(np.float32(x) == x) for x in self.values.values())
        dtype = np.float32 if exact and all_float32(model) else float
        return with_fields(model, {name: jnp.asarray(x, dtype) for name, x in self.values.items()})


def _warn_of_failures(shares: Float[np.ndarray, " statuses"]) -> None:
    for status, share in zip(Status, shares, strict=False):
        if status != Status.OK and share > _TOLERATED_FAILURES:
            warn(
                f"With the tuned values, {share:.0%} of the series have the status {status.name}, "
                f"so those values may be wrong. {status.message}"
            )


def _still_moving(gradients: list[Any], loss: float) -> bool:
    """A decaying rate flattens the loss anywhere, but only at an optimum do gradients turn."""
    for leaves in zip(*map(jax.tree.leaves, gradients), strict=True):
        drift, size = np.abs(np.mean(leaves, axis=0)), np.mean(np.abs(leaves), axis=0)
        if np.any((drift > 0.95 * size) & (drift > 1e-5 * abs(loss))):
            return True
    return False


@functools.cache
def default_optimizer(steps: int, rate: float = 0.2) -> Any:
    import optax  # slow to import, and most runs do without

    # Far from the optimum gradients are huge or tiny, so their scale must be forgotten quickly.
    return optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.8, b2=0.9, eps=1e-30)


def _values(fields: dict[str, Trainable], free: Values) -> Values:
    return {name: part.value(free[name]) for name, part in fields.items()}


@kernel
def _begin(optimizer: Any, fields: dict[str, Trainable]) -> tuple[Values, Any, Values]:
    free = {name: jnp.zeros_like(part.start) for name, part in fields.items()}
    return free, optimizer.init(free), _values(fields, free)


@kernel
def _descend(
    optimizer: Any, fields: dict[str, Trainable], free: Values, state: Any, by_values: Values
) -> tuple[Values, Any, Values, Values]:
    """The new free coordinates, optimizer state and values, and the gradient that led there."""
    [gradient] = jax.vjp(functools.partial(_values, fields), free)[1](by_values)
    updates, state = optimizer.update(gradient, state, free)
    free = jax.tree.map(jnp.add, free, updates)
    return free, state, _values(fields, free), gradient


def tune(
    objective: Filter | Loss | Objective,
    model: Any,
    observations: Float[ArrayLike, "voxels frames *m"] | None = None,
    inputs: Any = None,
    *,
    trainable: Mapping[str, Constraint],
    targets: Any = None,
    steps: int | None = None,
    batch_size: int = 512,
    optimizer: Any = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    executor: Executor | None = None,
) -> Tuned:
    """Learn fields of a model that many series share, or of an inverse problem's prior.

    After `join_hosts`, each process takes a part of every minibatch, or some of the folds.

    Args:
        objective: A filter, to maximise its marginal likelihood. Or your own differentiable
            `loss(model, series, inputs, target)` of one series, whose mean is minimised. Or an
            `inverse.CrossValidation`, which holds its own data.
        model: Holds the start values.
        observations: As for `run_batch`. Series that are constant or infinite are left out.
        inputs: Shared by all series, as for `run_batch`.
        trainable: The fields to learn, each as `real`, `positive`, `covariance` or a range
            `(low, high)` of positive numbers; for example `{"Q": "covariance", "prior.mean":
            "real"}`. The name of a sub-module stands for all its floats. All others stay fixed.
        targets: Arrays with a leading axis of voxels; the loss gets one voxel's slice.
        steps: How many the optimizer takes: 300 by default, and 80 for cross-validation.
        batch_size: Series in each step.
        optimizer: An optax gradient transformation. By default Adam, with a decaying rate.
        seed: For drawing the minibatches.
        progress: Called with the evaluations done and their total.
        executor: Its threads and processes share the work.
    """
    if isinstance(objective, type) or not isinstance(trainable, Mapping):
        raise InputError('Call it as tune(KalmanFilter(), ..., trainable={"Q": "covariance"}).')
    if not isinstance(objective, Objective):
        objective = Minibatches(objective, observations, inputs, targets, batch_size, seed)
    elif any(x is not None for x in (observations, inputs, targets)):
        raise InputError("This objective holds its own data. Give no observations or targets.")
    steps = objective.steps if steps is None else steps
    if not trainable or min(steps, batch_size) < 1:
        raise InputError("Tuning needs a trainable field, and steps and batch_size of 1 or more.")
    dtype = objective.precision(model)
    fields = trainable_fields(model, trainable, dtype)
    good = {name: np.asarray(constraints.field(model, name), dtype) for name in fields}
    model = with_fields(model, good)  # a Python number could be compiled in as a constant
    evaluate = objective.evaluator(model, executor or Executor())
    if optimizer is None and objective.proposes:
        values = in_precision(good, float)
    else:
        optimizer = optimizer or default_optimizer(steps, objective.rate)
        free, state, values = _begin(optimizer, fields)

    history, failures, latest = [], np.zeros(0), deque[Values](maxlen=1 + steps // 4)
    stop = Stop.CONSTANT_DATA if objective.empty else Stop.FINISHED
    # One evaluation more than steps, so that no values are returned untried.
    for done in range(1, 1 if objective.empty else steps + 2):
        found = evaluate(values := jax.device_get(values))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((found, values))):
            stop = Stop.NON_FINITE
            break
        failures, good = found.failures, values
        by_values = {name: np.asarray(found.gradient[name], x.dtype) for name, x in values.items()}
        if optimizer is None:
            values, gradient = cast(Values, found.proposal), by_values
        else:
            free, state, values, gradient = _descend(optimizer, fields, free, state, by_values)
        history.append(found.loss)
        latest.append(jax.device_get(gradient))
        if progress:
            progress(done, steps + 1)
    if stop == Stop.FINISHED and _still_moving(list(latest), float(history[-1])):
        stop = Stop.STILL_MOVING
    _warn_of_failures(failures)
    values = {name: np.asarray(good[name]) for name in fields}
    tuned_model = with_fields(model, jax.device_put(values))
    return Tuned(values, np.array(history, float), stop, tuned_model)
