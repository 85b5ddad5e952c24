"""Regularisation weights by cross-validation, as an objective for `tune`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.arguments import floats, whole_number
from jaxfilt.core.constraints import with_fields
from jaxfilt.core.objectives import Evaluation, Objective, Values, mean_over
from jaxfilt.errors import InputError
from jaxfilt.inverse.curvature import curvatures
from jaxfilt.inverse.gauss_newton import GaussNewton
from jaxfilt.inverse.likelihoods import Likelihood
from jaxfilt.inverse.linear_solvers import ConjugateGradients, LinearSolver, divide
from jaxfilt.inverse.linearised import Precision, measurement, precision_at
from jaxfilt.inverse.priors import Prior
from jaxfilt.inverse.problem import Problem, with_closures, with_prior
from jaxfilt.inverse.solution import MapEstimate, blank_estimate, continued, solve
from jaxfilt.runtime.chunks import in_background
from jaxfilt.runtime.executor import Executor
from jaxfilt.runtime.kernels import large_kernel


class Fold(NamedTuple):
    """A problem with some of the data, and a loss on the rest as a function of the mean."""

    problem: Problem
    start: Float[ArrayLike, "*n"]
    unknown_input: Float[ArrayLike, " p"] | None
    loss: Callable[[Float[Array, "*m"]], Float[Array, ""]]


@large_kernel
def _adjoint_system(fold: Fold, estimate: MapEstimate) -> tuple[Array, Precision, Array]:
    """The loss, and the equation of its adjoint state.

    The Gauss-Newton Hessian stands in for the true one, as it is never indefinite.
    """
    problem, local = fold.problem, estimate._local
    loss, by_mean = jax.value_and_grad(fold.loss)(estimate.expected)
    _, weight, transposed = measurement(problem, local)
    right = transposed(weight(by_mean * problem.likelihood.variance(estimate.expected)))
    models = curvatures(problem.prior, local.at.state, estimate._duals, trust=1.0)
    return loss, precision_at(problem, local, models)[0], right


@large_kernel
def _by_values(prior: Prior, values: Values, state: Array, adjoint: Array) -> Values:
    def change(values: Values) -> Array:
        return -jax.jvp(lambda x: with_fields(prior, values)(x), (state,), (adjoint,))[1]

    return jax.grad(change)(values)


def _loss_and_gradient(
    fold: Fold, values: Values, estimate: MapEstimate, guess: Array, solver: LinearSolver
) -> tuple[Array, Values, Array]:
    """Also the adjoint state."""
    loss, precision, right = _adjoint_system(fold, estimate)
    adjoint = divide(solver, precision, right, guess)
    return loss, _by_values(fold.problem.prior, values, precision.local.at.state, adjoint), adjoint


class Folds(Objective):
    """The mean loss of folds whose priors share the trainable fields.

    No fold is solved to the end. In each round its estimate takes one Gauss-Newton step, and its
    adjoint state a few more of conjugate gradients, so both follow the weights as they move.

    Args:
        folds: Spread over threads and processes.
        linear_steps: The most steps of conjugate gradients, in each of a round's two solves.
        first_steps: Of Gauss-Newton, before the first round.
        kind: Of conjugate gradients; a subclass may have a better preconditioner.
        compile_ahead: Compile a round's two kernels at once, which takes more memory.
    """

    steps, rate = 23, 0.5

    def __init__(
        self,
        folds: Sequence[Fold],
        linear_steps: int,
        first_steps: int = 5,
        kind: type[ConjugateGradients] = ConjugateGradients,
        compile_ahead: bool = True,
    ) -> None:
        self._kind, self._compile_ahead = kind, compile_ahead
        self._folds, self._linear_steps, self._first_steps = folds, linear_steps, first_steps

    def evaluator(self, model: Any, executor: Executor) -> Callable[[Values], Evaluation]:
        # Near the best weights their gradient is a small part of the adjoint, which must not lag.
        inner, for_adjoint = (self._kind(self._linear_steps, x) for x in (0.1, 1e-3))
        folds = [
            x._replace(problem=with_closures(x.problem, np.shape(x.start))) for x in self._folds
        ]
        states: dict[int, tuple[Any, Any]] = {}

        def follow(values: Values, k: int) -> tuple[Array, Values]:
            fold, first = folds[k], k not in states
            start, guess = states.get(k) or (fold.start, floats(np.zeros(np.shape(fold.start))))
            problem = with_prior(fold.problem, with_fields(fold.problem.prior, values))
            solver = GaussNewton(1 + first * self._first_steps, linear_solver=inner)
            if first:
                estimate = solve(problem, start, solver, unknown_input=fold.unknown_input)
            else:
                estimate = continued(problem, states[k][0], solver)
            fold = fold._replace(problem=problem)
            *found, adjoint = _loss_and_gradient(fold, values, estimate, guess, for_adjoint)
            states[k] = estimate, adjoint
            return jax.device_get(tuple(found))

        def evaluate(values: Values) -> Evaluation:
            if self._compile_ahead and not states and executor.processes.rank < len(folds):
                blank = blank_estimate(folds[0].problem, folds[0].start)
                in_background(
                    lambda: _loss_and_gradient(folds[0], values, blank, blank.image, for_adjoint)
                )
            return mean_over(follow, len(folds), values, executor)

        return evaluate


def _held_out_cost(held: Likelihood, expected: Array) -> Array:
    return jnp.sum(held.costs(expected))


class CrossValidation(Objective):
    """An objective for `tune`: how badly a part of the data predicts the rest.

        tune(CrossValidation(problem, start), problem.prior, trainable={"weight": "positive"})

    Counts are split by Poisson thinning, and Gaussian data by adding noise to one part and taking
    it from the other. The loss is the held-out part's negative log-likelihood.

    Args:
        problem: Its prior is replaced by the model that `tune` is given.
        start: As for `solve`.
        folds: How many random splits to average.
        share: Of the data's information that is fitted. It is near 1, since the weights are then
            used on all of it.
        seed: Of the splits.
    """

    steps, rate = 80, 0.5

    def __init__(
        self,
        problem: Problem,
        start: Float[ArrayLike, "*n"],
        *,
        folds: int = 4,
        share: float = 0.8,
        seed: int = 0,
    ) -> None:
        if not 0 < share < 1:
            raise InputError(f"share must lie between 0 and 1, not {share}.", "share")
        random, self._folds = np.random.default_rng(seed), []
        for _ in range(whole_number(folds, "folds")):
            fitted, held = problem.likelihood.split(share, random)
            part = eqx.tree_at(lambda x: x.likelihood, problem, fitted)
            self._folds.append(Fold(part, floats(start), None, eqx.Partial(_held_out_cost, held)))

    def evaluator(self, model: Any, executor: Executor) -> Callable[[Values], Evaluation]:
        if not isinstance(model, Prior):
            raise InputError("CrossValidation tunes a prior. Pass problem.prior as the model.")
        folds = [x._replace(problem=with_prior(x.problem, model)) for x in self._folds]
        return Folds(folds, linear_steps=30, first_steps=30).evaluator(model, executor)
