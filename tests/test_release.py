"""Holds the package to each release: its names, arguments, flags, stored files and manual.

`JAXFILT_RELEASES` names a folder with one for each released commit. That holds `surface.json`, and
the `results` of `jaxfilt kinetics curves.csv --model icg --tune`.
"""

import csv
import enum
import importlib
import inspect
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose

from jaxfilt import Status, load_tuned, save_tuned
from jaxfilt.cli import app
from tests.manual import PAGES, ROOT, examples, run_examples

FOLDER = Path(os.environ.get("JAXFILT_RELEASES") or ROOT / "none").resolve()
RELEASES = sorted(x.parent for x in FOLDER.glob("*/surface.json"))
pytestmark = pytest.mark.skipif(
    not os.environ.get("JAXFILT_RELEASES"), reason="JAXFILT_RELEASES does not name the releases"
)


@pytest.fixture(params=RELEASES or [None], ids=lambda x: x and x.name)
def release(request):
    assert request.param, f"{FOLDER} holds no release"
    return request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


def broken_calls(released, function):
    """What a call that was right, by position or by keyword, would now trip over."""
    now, kinds = inspect.signature(function).parameters, inspect.Parameter
    by_position = [x.name for x in now.values() if x.kind <= kinds.VAR_POSITIONAL]
    variadic = kinds.VAR_POSITIONAL, kinds.VAR_KEYWORD
    needed = {x.name for x in now.values() if x.default is x.empty and x.kind not in variadic}
    needed = {name for name in needed if not name.startswith("_")}  # results that only we build
    broken = needed - {name for name, _, required in released if required}
    for place, (name, kind, _) in enumerate(released):
        if (
            name not in now
            or now[name].kind.name not in (kind, "POSITIONAL_OR_KEYWORD")
            or (kind != "KEYWORD_ONLY" and by_position[place : place + 1] != [name])
        ):
            broken.add(name)
    return broken


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=0, c=0, *, d=0, e=0: 0, ""),
        (lambda a, c=0, b=0, *, d=0: 0, "b"),
        (lambda a, b, *, d=0: 0, "b"),
        (lambda a, *, b=0, d=0: 0, "b"),
        (lambda a, b=0, *, e: 0, "de"),
    ],
)
def test_a_break_would_be_seen(function, broken):
    either = "POSITIONAL_OR_KEYWORD"
    released = [("a", either, True), ("b", either, False), ("d", "KEYWORD_ONLY", False)]
    assert broken_calls(released, function) == set(broken)


def _public(path):
    module, _, name = path.rpartition(".")
    assert name in importlib.import_module(module).__all__, path
    return getattr(importlib.import_module(module), name)


def test_names_and_arguments(surface):
    for path, arguments in surface["arguments"].items():
        found = _public(path)
        # Python's own signatures, of enums and warnings, differ between its versions.
        if not (isinstance(found, type) and issubclass(found, enum.Enum | Warning)):
            assert not broken_calls(arguments, found), path


def test_members(surface):
    for path, members in surface["members"].items():
        found = _public(path)
        fields = {name for base in found.__mro__ for name in inspect.get_annotations(base)}
        assert not [x for x in members if not hasattr(found, x) and x not in fields], path


def test_flags(surface):
    root = typer.main.get_command(app)
    for name, flags in surface["flags"].items():
        options = (root.commands[name] if name else root).params
        known = {flag for x in options for flag in (*x.opts, *x.secondary_opts)}
        assert not set(flags) - known - {"--help"}, name


def test_stored_settings_open_whole(release, tmp_path):
    stored = release / "results/tuned.json"
    save_tuned(tmp_path / "again.json", load_tuned(stored))
    again, record = load_tuned(tmp_path / "again.json"), json.loads(stored.read_text())
    assert (again.stop, again.purpose) == (record["stop"], record["purpose"])
    assert np.array_equal(again.history, record["history"])
    assert all(np.array_equal(again.values[name], x) for name, x in record["values"].items())


def _table(folder):
    header, *rows = csv.reader((folder / "parameters.csv").read_text().splitlines())
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def _keys(record, prefix=""):
    inner = (_keys(x, f"{prefix}{name}.") for name, x in record.items() if isinstance(x, dict))
    return {prefix + name for name in record}.union(*inner)


def test_stored_settings_give_the_stored_results(release, jaxfilt):
    stored = shutil.copytree(release / "results", Path("stored"), copy_function=shutil.copyfile)
    stored.chmod(0o700)
    command = ["kinetics", release / "curves.csv", "--model", "icg", "--tuned", "stored/tuned.json"]
    status, message = jaxfilt(*command, "--out", "stored")
    assert status == 2 and "not from the same run" in message
    assert all(
        x.read_bytes() == (release / "results" / x.name).read_bytes() for x in stored.iterdir()
    )

    assert jaxfilt(*command, "--out", "new") == (0, "")
    old, new = _table(stored), _table(Path("new"))
    assert list(new)[: len(old)] == list(old) and new["curve"] == old["curve"]
    for name in list(old)[1:]:
        assert_allclose(np.array(new[name], float), np.array(old[name], float), rtol=5e-3)
    old, new = (json.loads(Path(x, "run.json").read_text()) for x in ("stored", "new"))
    assert not _keys(old) - _keys(new) and new["format_version"] >= old["format_version"]
    assert list(old["status_counts"]) == [Status(k).name for k in range(len(old["status_counts"]))]


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout


@pytest.mark.slow
def test_its_manual_runs(release, tmp_path, monkeypatch):
    """Examples with which one of today's pages still begins are run with that page."""
    current = [examples(page.read_text("utf-8")) for page in PAGES]
    try:
        names = _git("ls-tree", "--name-only", release.name, "README.md", "docs/").decode().split()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"The git history at hand does not reach {release.name}")
    pages = {x: examples(_git("show", f"{release.name}:{x}").decode()) for x in names if ".md" in x}
    assert any(pages.values())
    for name, blocks in pages.items():
        if not any(page[: len(blocks)] == blocks for page in current):
            (folder := tmp_path / Path(name).stem).mkdir()
            run_examples(blocks, name, folder, monkeypatch)
