"""A wrong closed form would raise the peer's error, and flatter the package."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.benchmarks.studies import PET_INPUT, brain_study, icg_study, two_tissue_study
from jaxfilt.kinetics import simulate

peer = pytest.importorskip("experiments.benchmarks.optimistix_fit")


@pytest.mark.parametrize("make", [icg_study, two_tissue_study, brain_study])
def test_the_closed_forms_give_the_curves_of_the_studies(make):
    study = make(8)
    input = None if study.model == "icg" else PET_INPUT
    expected = simulate(study.model, study.truth, study.frames, input)
    form = jax.jit(jax.vmap(peer.closed_form(study.model, study.frames)))
    found = form(np.stack(list(study.truth.values()), axis=1))
    assert_allclose(found, expected, atol=2e-4 * expected.max())
