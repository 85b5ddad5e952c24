"""What the filters for a non-negative state share: their model, state and implicit gradient."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import while_loop
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilt.core.driver import Filter
from jaxfilt.core.numerics.conjugate import conjugate_gradients, jacobi
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.operators import LinearOperator, Matrix
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.runtime.compiler.implicit import with_derivative

Carry = TypeVar("Carry")

_GRADIENT_STEPS = 200
_STIRLING_FROM = 50  # counts; the series is then exact in float64


def _as_map(matrix: Any, name: str) -> Any:
    if hasattr(matrix, "tocsr"):
        _check_signs(matrix.tocsr().data, name)
        return Matrix(matrix)
    if matrix is None or callable(matrix):
        return matrix
    array = _check_signs(matrix, name)
    if array.ndim not in (2, 3):
        raise InputError(f"{name} has shape {array.shape}. Give a matrix, or one for each frame.")
    return array


def _check_signs(values: ArrayLike, name: str, least: Callable = jnp.greater_equal) -> Array:
    array = jnp.asarray(values, float)
    right = jnp.all(least(array, 0) & (array < jnp.inf))
    if not isinstance(right, jax.core.Tracer) and not right:
        sign = "positive" if least is jnp.greater else "non-negative"
        raise InputError(f"{name} must be finite and {sign}.", name)
    return array


def _of_frame(array: Array, axes: int, frame: Array) -> Array:
    """A run that outlasts the array gets NaN, and so a status."""
    return array if array.ndim <= axes else array.at[frame].get(mode="fill")


def _times(matrix: Any, state: Array, frame: Array, inputs: Any) -> Array:
    if isinstance(matrix, LinearOperator):
        return matrix(state)
    if callable(matrix):
        return matrix(state, inputs)
    if matrix.shape[-1:] != state.shape:
        raise InputError(
            f"A matrix of shape {matrix.shape} does not act on a state of {state.shape}."
        )
    return matmul(_of_frame(matrix, 2, frame), state)


class NonnegativeModel(eqx.Module):
    """x ← A x + noise of size σ, then counts with mean H x + background. Nothing is negative.

    A and H are each a matrix (dense or sparse), an array with one for each frame, an operator, or
    a function `(state, inputs)` that is linear in the state.

    Args:
        start: The state one step before the first frame. In the EM and SMART filters, an entry
            that is zero stays so, unless A fills it.
        H: The measurement.
        sigma: One number, or one for each frame. The larger, the less the past counts.
        A: The transition; the identity by default.
        background: One number, one for each entry, or (frames, entries).
    """

    start: Float[Array, "*n"]
    H: Any
    sigma: Float[Array, "*frames"]
    A: Any
    background: Float[Array, "..."]

    def __init__(
        self,
        start: Float[ArrayLike, "*n"],
        H: Any,
        sigma: Float[ArrayLike, "*frames"],
        A: Any = None,
        background: Float[ArrayLike, "..."] = 0.0,
    ) -> None:
        self.start, self.H, self.A = _check_signs(start, "start"), _as_map(H, "H"), _as_map(A, "A")
        self.sigma = _check_signs(sigma, "sigma", jnp.greater)
        self.background = _check_signs(background, "background")


class Frame(eqx.Module):
    """A model at one frame."""

    model: NonnegativeModel
    index: Int[Array, ""]
    inputs: Any

    def move(self, state: Float[Array, "*n"]) -> Float[Array, "*n"]:
        A = self.model.A
        return state if A is None else _times(A, state, self.index, self.inputs)

    def see(self, state: Float[Array, "*n"]) -> Float[Array, " m"]:
        return _times(self.model.H, state, self.index, self.inputs).ravel()

    def spread(self, values: Float[Array, " m"]) -> Float[Array, "*n"]:
        return jax.vjp(self.see, self.model.start)[1](values)[0]

    def checked(self, value: Float[Array, " m"]) -> tuple[Bool[Array, " m"], Float[Array, " m"]]:
        """Which entries were measured, and their counts."""
        if (shape := jax.eval_shape(self.see, self.model.start).shape) != value.shape:
            raise InputError(f"A frame has shape {value.shape}, but H gives {shape}.")
        return value == value, jnp.maximum(jnp.where(value == value, value, 0), 0)

    @property
    def sigma(self) -> Float[Array, ""]:
        return _of_frame(self.model.sigma, 0, self.index)

    @property
    def background(self) -> Float[Array, "*m"]:
        return _of_frame(self.model.background, 1, self.index)


class NonnegativeState(eqx.Module):
    """The estimate after a frame.

    Attributes:
        mean: The state.
        iterations: How many this frame took.
        unconverged: How many frames so far ran out of them.
        frames: How many there have been.
        covariance: From the projected Kalman filter.
    """

    mean: Float[Array, "*batch_then_n"]
    iterations: Int[Array, "*batch"]
    unconverged: Int[Array, "*batch"]
    frames: Int[Array, "*batch"]
    covariance: Float[Array, "*batch n n"] | None = None


class NonnegativeFilter(Filter[NonnegativeModel, NonnegativeState]):
    max_iterations: int = eqx.field(default=1000, static=True)
    tolerance: float = eqx.field(default=1e-4, static=True)
    # Derivatives are those of the iterations that were made, and not those of the optimum.
    _through_iterations: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    _apart: ClassVar[bool] = False  # the state's last axis holds separate problems

    def __check_init__(self) -> None:
        if self.max_iterations < 1 or not self.tolerance >= 0:
            raise ValueError("max_iterations must be at least 1, and tolerance at least 0.")

    def init(self, model: NonnegativeModel) -> NonnegativeState:
        if not isinstance(model, NonnegativeModel):
            names = type(self).__name__, type(model).__name__
            raise InputError("{} takes a NonnegativeModel, not {}.".format(*names), "model")
        zero = jnp.zeros((), jnp.int32)
        return NonnegativeState(model.start, zero, zero, zero)

    def status(self, state: NonnegativeState) -> Int[Array, ""]:
        return first_failure(
            (~jnp.all(jnp.isfinite(state.mean)), Status.NUMERICAL_FAILURE),
            (state.unconverged > 0, Status.NOT_CONVERGED),
        )

    def iterated(
        self, advance: Callable[[Carry, Array], tuple[Carry, Array]], start: Carry, done: Array
    ) -> tuple[Carry, Int[Array, ""], Bool[Array, ""]]:
        """Repeats `advance(carry, done)`. Also how often, and whether all was done in the end."""

        def unfinished(now: Any) -> Bool[Array, ""]:
            return (now[1] < self.max_iterations) & ~jnp.all(now[2])

        def step(now: Any) -> Any:
            carry, done = advance(now[0], now[2])
            return carry, now[1] + 1, done

        loop: Any = lax.while_loop
        if self._through_iterations:  # two levels of checkpoints, which reverse mode can follow
            base = math.isqrt(self.max_iterations) + 1
            loop = functools.partial(while_loop, max_steps=base**2, kind="bounded", base=base)
        carry, count, done = loop(unfinished, step, (start, jnp.zeros((), jnp.int32), done))
        return carry, count, jnp.all(done)

    def frozen(self, tree: Carry) -> Carry:
        """What the iterations work on: without derivatives, unless they are to carry those."""
        arrays, rest = eqx.partition(tree, eqx.is_array)
        return tree if self._through_iterations else eqx.combine(lax.stop_gradient(arrays), rest)

    def settled(self, change: Array, size: Array) -> Bool[Array, "*apart"]:
        axes = tuple(range(size.ndim - self._apart))
        return ~(jnp.sum(jnp.abs(change), axes) > self.tolerance * jnp.sum(jnp.abs(size), axes))


def poisson_log_likelihood(counts: Array, mean: Array, measured: Array) -> Float[Array, ""]:
    """For many counts by Stirling's series, as the plain terms are huge and nearly cancel."""
    plain = counts * jnp.log(jnp.where(mean > 0, mean, 1)) - mean - lax.lgamma(counts + 1)
    many = (counts > _STIRLING_FROM) & (jnp.abs(mean - counts) < counts / 2)
    z = jnp.where(many, counts, 1)
    excess = jnp.where(many, mean - counts, 0) / z
    series = (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z
    stirling = z * (jnp.log1p(excess) - excess) - jnp.log(2 * math.pi * z) / 2 - series
    return jnp.sum(jnp.where(measured, jnp.where(many, stirling, plain), 0))


def implicit(
    gradient: Callable[[Array], Array], solution: Float[Array, "*n"], diagonal: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """The solution of gradient = 0, with the derivatives that this equation gives it.

    No iteration is stored or differentiated. The gradient's Jacobian must be symmetric, with about
    this diagonal; entries where that is zero are held.
    """
    problem = eqx.filter_closure_convert(gradient, solution), lax.stop_gradient(diagonal)
    return with_derivative(solution, problem, _root_change)


def _root_change(solution: Array, problem: Any, moves: Any) -> Array | None:
    gradient, diagonal = problem
    tolerance = math.sqrt(jnp.finfo(solution.dtype).eps)

    def divide(times: Callable[[Array], Array], right: Array) -> Array:
        return conjugate_gradients(times, jacobi(diagonal), right, _GRADIENT_STEPS, tolerance)[0]

    push = eqx.filter_jvp(lambda gradient: gradient(solution), (gradient,), (moves[0],))[1]
    if push is None:
        return None
    return -lax.custom_linear_solve(
        jax.linearize(gradient, solution)[1], push, divide, symmetric=True
    )
