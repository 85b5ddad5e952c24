"""Notices a warning during a trace, which a stored kernel would not repeat.

`warnings.catch_warnings` is not safe in threads. So a filter that matches nothing looks on instead,
and also sees what a later filter hides.
"""

import contextlib
import contextvars
import threading
import warnings
from collections.abc import Iterator

_tracing = contextvars.ContextVar("tracing a kernel", default=False)
_warned = threading.Event()


class _Watching(type):
    def __subclasscheck__(cls, category: type) -> bool:
        if _tracing.get() and not issubclass(category, DeprecationWarning | ResourceWarning):
            _warned.set()
        return False


class _NoWarning(Warning, metaclass=_Watching):
    pass


@contextlib.contextmanager
def watching_warnings() -> Iterator[None]:
    warnings.filterwarnings("default", category=_NoWarning)
    token = _tracing.set(True)
    try:
        yield
    finally:
        _tracing.reset(token)


def a_trace_has_warned() -> bool:
    """Any in this process, since JAX may reuse that trace within the next one."""
    return _warned.is_set()
