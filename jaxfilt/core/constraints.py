"""Free coordinates for the trainable parts of a model.

Each is zero at the start value and relative to it, so that one step size suits all, in any unit.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.core.layout import is_numbers
from jaxfilt.core.numerics.linalg import diagonal, factorise, is_covariance, matmul, symmetric
from jaxfilt.errors import InputError
from jaxfilt.runtime.kernels import kernel

Model = TypeVar("Model")
Constraint = Literal["real", "positive", "covariance"] | tuple[float, float]


def _named(model: Any, is_leaf: Callable[[Any], bool] | None = None) -> list[tuple[str, Any]]:
    """The leaves, with names such as `Q` and `prior.mean`."""
    return [
        (re.sub(r"\['?(.*?)'?]", r".\1", jax.tree_util.keystr(path)).lstrip("."), leaf)
        for path, leaf in jax.tree.leaves_with_path(model, is_leaf)
    ]


def field(model: Any, name: str) -> Any:
    fields = dict(_named(model))
    if not eqx.is_array_like(fields.get(name)):
        known = ", ".join(key for key, leaf in fields.items() if eqx.is_array_like(leaf))
        raise InputError(f"The model has no numbers named {name!r}. It has: {known or 'none'}.")
    return fields[name]


def with_fields(model: Model, values: Mapping[str, Any]) -> Model:
    leaves = [values.get(name, leaf) for name, leaf in _named(model)]
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


class Trainable(eqx.Module):
    """One field. Zeros of a positive array and the null space of a covariance stay as they are."""

    start: Float[Any, "..."]  # for a covariance, its triangular root
    constraint: Constraint = eqx.field(static=True)
    unit: Float[Any, ""] = None  # of a real one's steps

    def value(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        if isinstance(self.constraint, tuple):
            low, high = self.constraint
            share = jnp.log(self.start / low) / math.log(high / low)
            return low * (high / low) ** jax.nn.sigmoid(jnp.log(share / (1 - share)) + free)
        if self.constraint == "positive":
            return self.start * jnp.exp(free)
        if self.constraint == "real":
            return self.start + free * self.unit
        shape = jnp.eye(len(free), dtype=free.dtype) + jnp.tril(free, -1)
        root = matmul(self.start, jnp.exp(diagonal(free) / 2)[:, None] * shape)
        return symmetric(matmul(root, root.T))


def _like(array: Any, number: float) -> Any:
    return np.asarray(number, array.dtype)


def _trainable(value: np.ndarray, name: str, constraint: Constraint) -> Trainable:
    if isinstance(constraint, tuple) and len(constraint) == 2:
        low, high = map(float, constraint)
        if not 0 < low < np.min(value) <= np.max(value) < high < np.inf:
            raise InputError(f"{name} must start inside its range {constraint}, which is above 0.")
        return Trainable(value, (low, high))
    if constraint not in ("real", "positive", "covariance"):
        raise InputError(
            f"{name} must be real, positive, covariance or a range, not {constraint!r}."
        )
    if not np.isfinite(value).all():
        raise InputError(f"{name} must start from finite values.")
    if constraint == "real":
        return Trainable(value, constraint, _like(value, np.abs(value).max(initial=0) or 1))
    if not np.any(value):
        raise InputError(f"{name} is zero, and would stay so. Start it from a small value.")
    if constraint == "positive":
        if np.min(value) < 0:
            raise InputError(f"{name} is to be positive, but starts below zero.")
        return Trainable(value, constraint)
    if (
        value.shape != 2 * value.shape[:1]
        or value.ndim != 2
        or np.abs(value - value.T).max() > 1e-5 * np.abs(value).max()
        or not (factored := _covariance_root(value))[0]
    ):
        raise InputError(f"{name} must start as a symmetric, positive semi-definite matrix.")
    return Trainable(factored[1], constraint)


@kernel
def _covariance_root(value: Any) -> tuple[Array, Float[Array, "n n"]]:
    """Whether it is a covariance, and its lower triangular root."""
    lower, pivots, inverse_pivots = factorise(value)
    return is_covariance(value), lower * jnp.sqrt(jnp.where(inverse_pivots > 0, pivots, 0))


def _step_units(leaves: Mapping[str, np.ndarray]) -> dict[str, float]:
    """For the real leaves of a sub-module, such as a network.

    All weights of a row move at once, and their effects add up, so long rows take smaller steps.
    Leaves of zeros, such as biases, take the median unit.
    """
    units = {
        name: float(np.abs(x).max()) * min(1, 2 / math.sqrt(math.prod(x.shape[1:])))
        for name, x in leaves.items()
    }
    typical = float(np.median([x for x in units.values() if x] or [1]))
    return {name: x or typical for name, x in units.items()}


def _trainable_leaves(
    leaves: dict[str, np.ndarray], constraint: Constraint
) -> dict[str, Trainable]:
    """Of a sub-module."""
    if constraint in ("positive", "covariance"):  # zeros stay, unless there is nothing else
        leaves = {name: x for name, x in leaves.items() if x.any()} or leaves
    fields = {}
    for name, x in leaves.items():
        variances = constraint == "covariance" and x.ndim < 2
        fields[name] = _trainable(x, name, "positive" if variances else constraint)
    if constraint != "real":
        return fields
    units = _step_units(leaves)
    return {name: Trainable(x, "real", _like(x, units[name])) for name, x in leaves.items()}


def _is_learnable(leaf: Any) -> bool:
    """Whole numbers and switches in a sub-module are its settings."""
    return isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and leaf.size > 0)


def trainable_fields(
    model: Any, trainable: Mapping[str, Constraint], dtype: Any
) -> dict[str, Trainable]:
    """By the name of each leaf. A name within a sub-module overrides that of the whole."""
    leaves, whole = dict(_named(model)), dict(_named(model, is_numbers))
    owners: dict[str, str] = {}
    for name in sorted(trainable, key=lambda name: len(str(name))):
        inner = [
            key for key, x in leaves.items() if key.startswith(f"{name}.") and _is_learnable(x)
        ]
        if not inner:
            field(model, name)  # raises, unless it names a leaf
        elif trainable[name] == "covariance" and type(whole.get(name)) is list:
            raise InputError(f"{name} is a list. To tune it as a covariance, make it an array.")
        owners |= dict.fromkeys(inner or [name], name)
    fields: dict[str, Trainable] = {}
    for name, constraint in trainable.items():
        own = {key: np.asarray(leaves[key], dtype) for key, x in owners.items() if x == name}
        if name in own:
            fields[name] = _trainable(own[name], name, constraint)
        else:
            fields |= _trainable_leaves(own, constraint)
    return fields
