"""Where a long run keeps its large arrays and finished blocks.

By default that is memory. The command line puts a ledger on disk in its place, so the methods
stream and resume without opening a file themselves.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np

from jaxfilt.core.blocks import in_threads
from jaxfilt.core.hosts import Arrays

Order = Literal["C", "F"]


class Ledger:
    def zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return np.zeros(shape, dtype)

    def joined(
        self, parts: Iterable[np.ndarray], shape: tuple[int, ...], order: Order
    ) -> np.ndarray:
        """The array whose entries, in that order, are those of the parts."""
        first, end = next(parts := iter(parts)), 0
        flat = np.empty(shape, first.dtype, order).ravel(order)
        for part in itertools.chain([first], parts):
            flat[end : (end := end + part.size)] = part.ravel(order)
        return flat.reshape(shape, order=order)

    def once(self, choose: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A run's settings, which must fit in JSON."""
        return choose()

    def blocks(
        self, work: Callable[[slice], Arrays], parts: Sequence[slice], **threading: Any
    ) -> Iterator[Arrays]:
        """A run's results for each part, in order. The options are those of `in_threads`."""
        return in_threads(work, parts, **threading)


_current = ContextVar("ledger", default=Ledger())  # noqa: B039 (it has no state)


def ledger() -> Ledger:
    return _current.get()


@contextlib.contextmanager
def using(chosen: Ledger) -> Iterator[None]:
    token = _current.set(chosen)
    try:
        yield
    finally:
        _current.reset(token)
