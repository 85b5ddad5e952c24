"""Random signs, from which traces, diagonals and variances are estimated.

Estimates from ±1 scatter less than those from normal numbers.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

_WORD = 32


def random_signs(like: Any, seed: Int[ArrayLike, ""] = 0, number: Int[ArrayLike, ""] = 0) -> Any:
    """For each array of a pytree. It is one call of the generator, as each is slow to compile."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(math.prod(x.shape) for x in leaves)])
    key = jax.random.wrap_key_data(jnp.array([seed, number], jnp.uint32), impl="threefry2x32")
    words = jax.random.bits(key, (-(-ends[-1] // _WORD), 1), jnp.uint32)
    bits = (words >> np.arange(_WORD, dtype=np.uint32) & 1).ravel()
    signs = [
        (2 * bits[start:end].astype(x.dtype) - 1).reshape(x.shape)
        for x, start, end in zip(leaves, ends, ends[1:], strict=False)
    ]
    return jax.tree.unflatten(structure, signs)


def probes_like(x: jax.Array, count: int = 8) -> jax.Array:
    """Always the same ones, along a new first axis."""
    return random_signs(jax.ShapeDtypeStruct((count, *x.shape), x.dtype))
