"""Stored kernels are found again, and never when they would be stale.

Most tests stand in for a new process by `jax.clear_caches`, which forgets every trace and kernel.
"""

import errno
import functools
import json
import os
import shutil
import subprocess
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilt
from jaxfilt.kinetics import CompartmentModel, Parameter
from jaxfilt.kinetics.models.compartments import Values
from jaxfilt.runtime.cache import folder as cache_folder
from jaxfilt.runtime.cache import warned
from jaxfilt.runtime.cache.keys import key_of
from jaxfilt.runtime.closures import closed
from jaxfilt.runtime.kernels import kernel

X = np.float32([1, 2, 3])
GAIN = 1.0


def ours(source):
    """A kernel as if it were written in the package. `traces` counts how often it is traced."""
    scope = {"__name__": "jaxfilt.tested", "traces": [], "jnp": jnp, "Values": Values}
    exec(f"def inner{source}", scope := scope | {"warnings": warnings})
    exec("def outer(*a, **k):\n traces.append(1)\n return inner(*a, **k)", scope)
    made = kernel(scope["outer"])
    made.traces = scope["traces"]
    return made


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "_in_use", tmp_path)
    monkeypatch.setattr(jaxfilt, "_IMPORTED_AT", float("inf"))
    yield tmp_path
    warned._warned.clear()
    jax.clear_caches()


def anew(function, *arguments, **keywords):
    """The result in a new process, and whether that had to trace."""
    jax.clear_caches()
    function.traces.clear()
    return function(*arguments, **keywords), bool(function.traces)


def test_a_kernel_is_traced_once_for_each_kind_of_argument(folder):
    scale = ours("(x, by=1, name=''): return {'y': x * by, 'name': name, 'by': by}")
    second = jax.device_put(X, jax.devices()[1])
    calls = [(X,), (X[:2],), (X.astype("int32"),), (second,), (np.float32(2),), (jnp.asarray(2.0),)]
    calls += [(X, by) for by in (2, 2.0, True, 0.0, -0.0)] + [(X, 1, "a"), (X, 1, "b")]
    for first in (True, False):
        for call in calls:
            found, traced = anew(scale, *call)
            wanted = jax.jit(lambda x, by=(*call, 1)[1]: x * by)(call[0])
            assert traced == first and found["name"] == (*call, "", "")[2]
            assert type(found["by"]) is type((*call, 1)[1])
            assert np.asarray(found["y"]).tobytes() == np.asarray(wanted).tobytes()
            assert jax.typeof(found["y"]) == jax.typeof(wanted)
            assert (found["y"].devices(), found["y"].committed) == (
                wanted.devices(),
                wanted.committed,
            )
    assert not anew(scale, jnp.asarray(X + 1))[1]


@pytest.mark.parametrize(
    "setting",
    [
        jax.enable_x64,
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.default_device(jax.devices()[1]),
        lambda: jax.debug_nans(True),
        jax.disable_jit,
    ],
)
def test_another_setting_of_jax_is_another_kernel(folder, setting):
    third = ours("(x): return jnp.asarray(x, float) / 3")
    anew(third, X)
    with setting():
        found, wanted = third(X), jax.jit(lambda x: jnp.asarray(x, float) / 3)(X)
        assert (found.dtype, found.devices()) == (wanted.dtype, wanted.devices())
        shutil.rmtree(folder), folder.mkdir()
    anew(third, X)
    with setting():
        assert anew(third, X)[1]


def test_other_flags_are_another_kernel(folder, monkeypatch):
    double = ours("(x): return 2 * x")
    anew(double, X)
    monkeypatch.setenv("XLA_FLAGS", f"{os.environ['XLA_FLAGS']} --xla_cpu_enable_fast_math=false")
    assert anew(double, X)[1] and not anew(double, X)[1]


def gained(x):
    return GAIN * x


class Gained(eqx.Module):
    def __call__(self, x):
        return GAIN * x


@pytest.mark.parametrize(
    "function",
    [
        gained,
        lambda x: GAIN * x,
        Gained(),
        Gained().__call__,
        functools.partial(gained),
        eqx.Partial(gained),
        jax.jit(gained),
        jax.vmap(gained),
        jax.custom_jvp(gained),
        functools.cache(gained),
        functools.wraps(jnp.sin)(lambda x: GAIN * x),
        types.SimpleNamespace(inside=[gained]),
        sys.modules[__name__],
    ],
)
def test_a_users_code_is_never_known_by_its_name(function):
    assert key_of((X, function)) is None and key_of((X, jnp.sin, jnp.exp, np.float32))


def test_a_users_function_is_traced_every_time(folder, monkeypatch):
    apply = ours("(f, x): return f(x)")
    for gain in (2, 3):
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert_allclose(anew(apply, gained, X)[0], gain * X)
    assert not list(folder.iterdir())


def test_a_users_prior_is_known_by_its_trace_and_comes_back_as_itself(folder):
    apply = ours("(f, x): return f(x), f")
    for gain, new in ((2.0, True), (2.0, False), (2.0000002, True)):
        prior = closed(lambda x, gain=gain: gain * x, jax.ShapeDtypeStruct((3,), X.dtype))
        (found, same), traced = anew(apply, prior, X)
        assert traced == new and same.program is prior.program
        assert np.array_equal(found, np.float32(gain) * X)


@jax.custom_jvp
def with_own_derivative(x):
    return x


with_own_derivative.defjvp(lambda x, change: (x[0], GAIN * change[0]))


def model_with(gain, **attributes):
    class Own(CompartmentModel):
        parameters = (Parameter("k", typical=attributes.get("typical")),)
        seconds_per_time_unit = attributes.get("unit", 60.0)

        def rates(self, p):
            return [[-p.k]]

        def uptake(self, p):
            return jnp.stack([p.k])

        def observe(self, p, x, plasma, blood):
            return gain(x[0])

    return Own()


SEES = "(model, x): return model.observe(Values(k=x), x[None], x, x)"


@pytest.mark.parametrize(
    "gain",
    [
        gained,
        lambda x: x * jnp.asarray(np.full(5000, GAIN))[x.astype(int)],
        lambda x: jax.lax.cond(x > 0, lambda: x * jnp.asarray(np.full(2, GAIN)).mean(), lambda: x),
        lambda x: x * float(Path("gain").read_text()),
    ],
)
def test_a_users_model_is_known_by_its_trace(folder, monkeypatch, gain):
    sees = ours(SEES)
    monkeypatch.chdir(folder)
    for value, new in ((2.0, True), (2.0, False), (3.0, True), (2.0, False)):
        monkeypatch.setitem(globals(), "GAIN", value)
        Path("gain").write_text(str(value))
        assert anew(sees, model_with(gain), X[0]) == (value, new)


def test_a_models_attributes_count_and_what_a_trace_hides_is_refused():
    attributes = [{}, {"typical": 1.0}, {"typical": 2.0}, {"unit": 1.0}]
    keys = {key_of(model_with(gained, **x)).digest for x in attributes}
    keys |= {key_of(model_with(lambda x: gained(jax.lax.stop_gradient(x)))).digest}
    assert len(keys) == 5
    assert key_of(model_with(with_own_derivative)) is None
    assert key_of(model_with(lambda x: jax.pure_callback(gained, x, x))) is None


def test_a_trace_from_before_a_change_is_not_stored_under_the_new_key(folder, monkeypatch):
    sees, model = ours(SEES), model_with(gained)
    assert jax.jit(lambda x: sees(model, x))(X[0]) == 1
    monkeypatch.setitem(globals(), "GAIN", 5.0)
    assert sees(model, X[0]) == 5 and anew(sees, model, X[0]) == (5, False)


def test_a_warning_or_an_error_of_the_trace_comes_every_time(folder):
    doubts = ours("(x, fail): warnings.warn('doubt'); assert not fail; return x")
    with warnings.catch_warnings(action="ignore"):
        anew(doubts, X, False)
    with pytest.warns(UserWarning, match="doubt"):
        anew(doubts, X, False)
    for _ in range(2):
        with pytest.raises(AssertionError), pytest.warns(UserWarning):
            anew(doubts, X, True)


def test_damaged_entries_are_written_anew(folder):
    double = ours("(x): return 2 * x")
    anew(double, X[:1])
    [other] = folder.iterdir()
    anew(double, X)
    [file] = set(folder.iterdir()) - {other}
    whole = file.read_bytes()
    flipped = whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]
    for damaged in (b"", whole[:-1], whole[: len(whole) // 2], flipped, other.read_bytes()):
        file.write_bytes(damaged)
        for new in (True, False):
            found, traced = anew(double, X)
            assert traced == new and np.array_equal(found, 2 * X)


@pytest.mark.parametrize(("call", "code"), [("open", errno.EROFS), ("replace", errno.ENOSPC)])
def test_a_folder_that_takes_nothing_only_costs_time(folder, monkeypatch, call, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    double = ours("(x): return 2 * x")
    with monkeypatch.context() as patch:
        patch.setattr(os, call, refuse)
        assert_allclose(double(X), 2 * X)
    assert not list(folder.iterdir())


def test_threads_share_one_trace_and_transformations_pass_through(folder):
    square = ours("(x): return x * x")
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(square, [X] * 8)), [X * X] * 8)
    assert len(square.traces) == 1 == len(list(folder.iterdir()))
    assert_allclose(jax.jit(jax.grad(lambda x: square(x).sum() + square(X)[0]))(X), 2 * X)


SCRIPT = """
import json, sys, jax, jaxfilt, numpy as np
from jaxfilt.runtime.kernels import kernel
jaxfilt.configure_cpu(2)
jaxfilt.cache_compilations()
exec(sys.argv[1])
from jaxfilt.added import root
from jaxfilt.runtime import tiles
tiles._SECONDS_TO_SHARD = -1
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
spread = tiles.map_tiles(jax.numpy.sqrt, np.arange(256.0))
assert len(spread.devices()) == 2 and np.allclose(spread, np.arange(256) ** 0.5)
print(json.dumps([root(4 * np.eye(2)).tolist()[0][0], any("trace" in x for x in events)]))
"""
ADDED = """
import jax
from jaxfilt.runtime.kernels import kernel
root = kernel(lambda x: 1 * jax.numpy.linalg.cholesky(x))
"""


@pytest.mark.slow
def test_new_processes_follow_an_editable_install(tmp_path):
    package = shutil.copytree(Path(jaxfilt.__file__).parent, tmp_path / "jaxfilt")
    (package / "added.py").write_text(ADDED)

    def process(first="", cache=tmp_path / "cache"):
        variables = {"JAXFILT_CACHE": str(cache), "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", SCRIPT, first]
        return json.loads(
            subprocess.check_output(command, env=os.environ | variables, cwd=tmp_path)
        )

    with ThreadPoolExecutor() as pool:  # they write the same entries at once
        assert [x[0] for x in pool.map(process, ["", ""])] == [2, 2]
    assert process() == [2, False]
    assert process(cache="off") == [2, True]
    edit = "open('jaxfilt/added.py', 'w').write({!r})"
    tripled = ADDED.replace("1 *", "3 *")
    assert process("import jaxfilt.added;" + edit.format(tripled)) == [2, True]
    assert process() == [6, True]
    assert process("jax.__version__ += '.1'") == [6, True]
