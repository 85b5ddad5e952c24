import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import map_voxels
from jaxfilt.runtime import tiles


@pytest.fixture(autouse=True)
def sharded_however_small(monkeypatch):
    monkeypatch.setattr(tiles, "_SECONDS_TO_SHARD", -1)


def weighted(weights, row):
    return {"sum": jnp.sum(weights * row), "first": row[0] > 0}


@pytest.mark.parametrize("count", [1, 65, 200, 140_001])
def test_any_number_of_voxels_is_mapped(count):
    rows, weights = np.random.default_rng(0).standard_normal((count, 3)), np.arange(3.0)
    result = map_voxels(eqx.Partial(weighted, weights), rows)
    assert isinstance(result["sum"], jax.Array)
    assert_allclose(result["sum"], rows @ weights, atol=1e-5)
    assert np.array_equal(result["first"], rows[:, 0] > 0)


@pytest.mark.parametrize("count", [200, 70_001])
def test_padding_stays_out_of_a_gradient(count):
    rows = np.random.default_rng(0).uniform(size=(count, 3))
    found = jax.grad(lambda w: map_voxels(eqx.Partial(weighted, w), rows)["sum"].sum())(jnp.ones(3))
    assert_allclose(found, rows.sum(axis=0), rtol=1e-4)


def test_new_shared_values_do_not_compile_again():
    traces = []

    def counted(weights, row):
        traces.append(1)
        return weighted(weights, row)

    for scale in (1.0, 2.0):
        result = map_voxels(eqx.Partial(counted, np.full(3, scale)), np.ones((100, 3)))
    assert len(traces) == 1 and result["sum"][0] == 6


def test_arrays_of_unequal_length_are_refused():
    with pytest.raises(ValueError, match="same, non-empty leading axis"):
        map_voxels(jnp.add, np.ones(3), np.ones(4))


def test_importing_changes_no_global_setting():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import jaxfilt.cli.demo_emission, jaxfilt.cli.studies, jaxfilt.cli.track, jaxfilt.filters
from jaxfilt import *
assert dict(os.environ) == before[0]
assert all(jax.config.values[name] == value for name, value in before[1].items())
"""
    unset = {name: x for name, x in os.environ.items() if not name.startswith(("KMP_", "XLA_"))}
    subprocess.run([sys.executable, "-c", script], check=True, env=unset)


def test_a_dozen_cores_share_awkward_counts_quietly():
    script = """
import jax, jaxfilt, numpy as np
from jaxfilt.runtime import tiles
tiles._SECONDS_TO_SHARD = -1
jaxfilt.configure_cpu(12)
assert jax.local_device_count() == 12
for count in (700, 1024, 1301):
    rows = np.arange(4.0 * count).reshape(count, 4)
    assert np.array_equal(jaxfilt.map_voxels(lambda row: 2 * row, rows), 2 * rows)
"""
    assert subprocess.check_output([sys.executable, "-c", script], stderr=subprocess.STDOUT) == b""
