"""A wrong Jacobian would slow the benchmark's peer, and flatter the package."""

import numpy as np
import pytest

from experiments.benchmarks.scipy_fit import MODELS, SOLVERS, fit_voxels

TYPICAL = {"icg": [0.002, 0.006, 0.025, 1], "2tcm": [0.15, 0.2, 0.1, 0.05, 0.05]}


@pytest.mark.parametrize("name", MODELS)
def test_the_jacobian_equals_finite_differences(name):
    model, size, step = MODELS[name], len(TYPICAL[name]), 1e-4
    for logs in np.random.default_rng(0).normal(np.log(TYPICAL[name]), 1, (20, size)):
        expected = [model(logs + h)[0] - model(logs - h)[0] for h in step * np.eye(size)]
        curve, jacobian = model(logs)
        assert np.abs(jacobian() - np.array(expected) / (2 * step)).max() < 1e-6 * curve.max()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", MODELS)
def test_a_clean_curve_gives_its_parameters(name, solver):
    truth = np.random.default_rng(0).lognormal(np.log(TYPICAL[name]), 0.3)
    curves = MODELS[name](np.log(truth))[0][None]
    found = fit_voxels(solver, name, np.array(TYPICAL[name]), curves, np.ones(curves.shape))
    assert np.allclose(found, truth, rtol=1e-3)
