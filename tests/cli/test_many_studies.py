import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxfilt.io.results.folder import ResultFolder
from jaxfilt.kinetics import Frames, InputFunction
from jaxfilt.kinetics.discretisation.schedule import make_schedule
from jaxfilt.runtime.mapped import nth_true, pieces, release, take_rows
from tests.reference_kinetics import bolus_input, ode_curve, pet_frames

FIT = ("--model", "1tcm", "--input", "{folder}/{study}-blood.csv", "--out", "out")


def save(name, header, *columns):
    Path(name).parent.mkdir(exist_ok=True)
    np.savetxt(name, np.transpose(columns), delimiter=",", header=header, comments="")


def subject(name, K1, dropped):
    samples = [np.delete(x, dropped) for x in bolus_input()]
    curve = ode_curve("1tcm", {"K1": K1, "k2": 0.1, "vB": 0.05}, *pet_frames(), samples)
    save(f"{name}.csv", "frame_start,frame_duration,cortex", *pet_frames(), curve)
    save(f"{name}-blood.csv", "time,plasma,blood", *samples)
    return len(make_schedule(Frames(*pet_frames()), InputFunction(*samples)).steps.rung)


def found_k1(folder):
    return np.genfromtxt(f"out/{folder}/parameters.csv", delimiter=",", names=True)["K1"]


def test_subjects_have_their_own_input_and_share_one_compilation(jaxfilt, caplog):
    assert subject("a/scan", 0.2, []) != subject("b/scan", 0.4, [9, 11, 13, 14, 17])
    assert jaxfilt("kinetics", "a/scan.csv", *FIT[:-1], "alone") == (0, "")
    Path("bad.csv").write_text("a,b\n1,2\n")
    with jax.log_compiles():
        code, message = jaxfilt("kinetics", "a/scan.csv", "bad.csv", "b/scan.csv", *FIT)
    assert "Compiling" not in caplog.text
    assert code == 2 and "bad.csv: No column" in message and "1 of 3 studies failed" in message
    assert [found_k1("a/scan"), found_k1("b/scan")] == pytest.approx([0.2, 0.4], rel=0.01)

    stamp = Path("out/a/scan/run.json").stat().st_mtime_ns
    Path("a/scan.csv").touch()
    assert jaxfilt("kinetics", "a/scan.csv", "b/scan.csv", *FIT) == (0, "")
    assert Path("out/a/scan/run.json").stat().st_mtime_ns == stamp
    subject("b/scan", 0.3, [])
    assert "not from the same run" in jaxfilt("kinetics", "a/scan.csv", "b/scan.csv", *FIT)[1]
    assert found_k1("b/scan") == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pet", "a.npz", "A.hs"], "would share a folder"),
        (["--processes=2", "demo"], "or none"),
        (["--coordinator=127.0.0.1", "--processes=2", "--process-id=0", "demo"], "HOST:PORT"),
        (["--coordinator=127.0.0.1:1", "--processes=2", "--process-id=2", "demo"], "0 to 1"),
    ],
)
def test_calls_that_cannot_work_are_refused(jaxfilt, arguments, message):
    code, error = jaxfilt(*arguments)
    assert code == 2 and message in error


def test_a_command_does_not_run_twice_at_once(jaxfilt):
    with ResultFolder(Path("out"), "demo", {"name": "pet"}, False).staging() as stage:
        code, message = jaxfilt("demo", "pet", "--out", "out")
        assert code == 2 and "is running here" in message and stage.exists()


def test_a_second_process_finds_the_kernels_and_mends_damaged_ones(tmp_path):
    script = """
import json, warnings, jax, jaxfilt
from jaxfilt.runtime.cache.folder import forget_damaged
folder, hits = jaxfilt.cache_compilations(), []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
def run():
    hits.clear(), jax.clear_caches()
    with warnings.catch_warnings(record=True) as caught:
        jax.jit(jax.numpy.cos)(1.0)
    return [any(hits), [forget_damaged(str(x.message)) for x in caught]]
runs = [run()]
if runs[0][0]:
    [file.write_bytes(b"cut") for file in folder.iterdir()]
    runs += [run(), run(), run()]
print(json.dumps(runs))
"""
    environment = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAXFILT_CACHE": ""}
    first, second = (
        json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))
        for _ in range(2)
    )
    assert first == [[False, []]] and (tmp_path / "jaxfilt").stat().st_mode & 0o77 == 0
    assert second == [[True, []], [False, [True]], [False, []], [True, []]]


@pytest.mark.parametrize("order", "CF")
def test_mapped_arrays_read_like_any_other(tmp_path, monkeypatch, order):
    monkeypatch.setattr("jaxfilt.runtime.mapped._PIECE", 64)
    values = np.random.default_rng(0).random((50, 21)).copy(order)
    np.save(tmp_path / "a.npy", values)
    for mode in "rc":
        mapped = np.asarray(np.load(tmp_path / "a.npy", mode))
        if mode == "c":  # whose changes exist only in the pages
            mapped[3] = values[3] = 7
        release(mapped)
        np.testing.assert_array_equal(np.concatenate(list(pieces(mapped))), values)
        np.testing.assert_array_equal(take_rows(mapped, [40, 3]), values[[40, 3]])
    ranks = np.array([0, 17, 18, 400])
    np.testing.assert_array_equal(
        nth_true(values > 0.5, ranks), np.flatnonzero(values > 0.5)[ranks]
    )


def test_a_later_input_with_plasma_replaces_an_earlier_one(jaxfilt):
    subject("a/scan", 0.2, [])
    save("other.csv", "time,plasma", [0, 10, 3600], [0, 1, 1])
    status, message = jaxfilt("kinetics", "a/scan.csv", "--input", "other.csv", *FIT)
    assert status == 0 and "only the last is used" in message
    assert found_k1(".") == pytest.approx(0.2, rel=0.01)
