"""What `tune` minimises."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilt.core.arguments import masked_as_nan
from jaxfilt.core.constraints import with_fields
from jaxfilt.core.covariances import check_matrices
from jaxfilt.core.driver import Filter, run_filter
from jaxfilt.core.precision import all_float32
from jaxfilt.core.status import Status
from jaxfilt.errors import InputError
from jaxfilt.runtime.chunks import take
from jaxfilt.runtime.compiler.backend import float64_is_on
from jaxfilt.runtime.executor import Executor
from jaxfilt.runtime.kernels import kernel
from jaxfilt.runtime.mapped import pieces
from jaxfilt.runtime.scalars import with_traced_floats
from jaxfilt.runtime.tiles import map_tiles, voxel_count

Loss = Callable[[Any, Any, Any, Any], Float[Array, ""]]
Values = dict[str, Any]  # of the trainable fields, by name

_RUNS = 300 * 512  # series in all minibatches, by default


class Evaluation(NamedTuple):
    loss: Float[Any, ""]
    gradient: Values
    failures: Float[np.ndarray, " statuses"]  # the share of the series with each status
    proposal: Values | None = None  # the next values by a fixed-point rule, if there is one


class Objective(abc.ABC):
    """It may keep a state from one evaluation to the next, such as estimates to start from."""

    steps, rate = 300, 0.2  # of the default optimizer
    proposes = False  # its proposals take the default optimizer's place
    empty = False  # there is nothing to learn from

    def precision(self, model: Any) -> Any:
        """The dtype of the values that it takes for this model."""
        return jax.dtypes.canonicalize_dtype(float)

    @abc.abstractmethod
    def evaluator(self, model: Any, executor: Executor) -> Callable[[Values], Evaluation]:
        """For one run of `tune`. Every process must get the same result."""


def mean_over(
    evaluate: Callable[[Values, int], tuple[Any, Values]],
    folds: int,
    values: Values,
    executor: Executor,
) -> Evaluation:
    """Of the folds' losses and gradients, from threads and processes. Failed folds do not count."""
    own = executor.processes.share(range(folds))
    each = executor.each(functools.partial(evaluate, values), own)
    good = [(1.0, *x) for x in each if all(np.isfinite(y).all() for y in jax.tree.leaves(x))]
    nothing = 0.0, 0.0, {name: np.zeros_like(x) for name, x in values.items()}
    count, *sums = executor.processes.total(jax.tree.map(lambda *x: sum(x), nothing, *good))
    failures = (1 - count / folds) * (np.arange(len(Status)) == Status.NUMERICAL_FAILURE)
    loss, gradient = jax.tree.map(lambda x: x / float(count or np.nan), sums)
    return Evaluation(loss, gradient, failures)


def _loss_and_failures(
    objective: Filter | Loss, model: Any, series: Array, inputs: Any, target: Any
) -> tuple[Float[Array, ""], Float[Array, " statuses"]]:
    """The second is 1 at the series' status, so that a mean gives each one's share."""
    if not isinstance(objective, Filter):
        return objective(model, series, inputs, target), jnp.zeros(0)
    run: Any = run_filter(objective, model, series, inputs)
    return -run.log_likelihood, (run.status == np.arange(len(Status))).astype(float)


def _one_series(
    objective: Any, model: Any, values: Values, inputs: Any, series: Array, target: Any
) -> Evaluation:
    def loss(values: Values) -> tuple[Array, Array]:
        return _loss_and_failures(objective, with_fields(model, values), series, inputs, target)

    (value, failures), gradient = jax.value_and_grad(loss, has_aux=True)(values)
    return Evaluation(value, gradient, failures)


@with_traced_floats
@kernel
def _batch_mean(objective: Any, model: Any, inputs: Any, values: Values, batch: Any) -> Evaluation:
    """Each tile is differentiated by itself, while its checkpoints are still in the cache."""
    each = map_tiles(eqx.Partial(_one_series, objective, model, values, inputs), *batch, runs=_RUNS)
    return jax.tree.map(lambda leaf: leaf.mean(axis=0), each)


def _informative(observations: Float[np.ndarray, "voxels ..."]) -> Bool[np.ndarray, " voxels"]:
    """A constant series would drive every variance to zero."""
    high, low = np.fmax.reduce(observations, axis=1), np.fmin.reduce(observations, axis=1)
    varies, infinite = high > low, np.isinf(high) | np.isinf(low)
    return varies.reshape(len(high), -1).any(axis=1) & ~infinite.reshape(len(high), -1).any(axis=1)


def _minibatches(voxels: Int[np.ndarray, " voxels"], size: int, seed: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(seed)
    while True:
        order = voxels if len(voxels) <= size else random.permutation(voxels)
        for start in range(0, max(len(order) - size, 0) + 1, size):
            yield order[start : start + size]


class Minibatches(Objective):
    """The mean over many series of a filter's negative log-likelihood, or of another loss."""

    def __init__(
        self,
        loss: Filter | Loss,
        observations: Any,
        inputs: Any,
        targets: Any,
        size: int,
        seed: int,
    ) -> None:
        data = np.asarray(masked_as_nan(observations))
        if data.ndim < 2 or not data.size:
            raise InputError(
                f"Observations have shape {data.shape}, but must be (voxels, frames, ...). "
                "For a single series, pass series[None]."
            )
        self._series = jax.tree.map(lambda x: np.asarray(masked_as_nan(x)), (data, targets))
        voxel_count(self._series)
        usable = np.flatnonzero(np.concatenate(list(map(_informative, pieces(data)))))
        self._loss, self._inputs, self.empty = loss, inputs, not len(usable)
        self._batches = _minibatches(usable, size, seed)

    def precision(self, model: Any) -> Any:
        if not (float64_is_on() and all_float32(model, self._series, self._inputs)):
            return super().precision(model)
        series, target = take(self._series, 0)
        arguments = self._loss, model, series, self._inputs, target
        return eqx.filter_eval_shape(_loss_and_failures, *arguments)[0].dtype

    def evaluator(self, model: Any, executor: Executor) -> Callable[[Values], Evaluation]:
        if isinstance(self._loss, Filter):
            check_matrices(model)

        def evaluate(values: Values) -> Evaluation:
            own = executor.processes.share(chosen := next(self._batches))
            batch = take(self._series, own if len(own) else chosen[:1])
            mean = jax.device_get(_batch_mean(self._loss, model, self._inputs, values, batch))
            return executor.processes.total(mean, len(own) / len(chosen))

        return evaluate
