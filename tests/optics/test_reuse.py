"""`reconstruct_fluorescence` as a pure call, on a small disc."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import DataWarning, InputError, Status
from jaxfilt.inverse import Charbonnier, Differences, Term
from jaxfilt.optics import FluorescenceStudy, Medium, reconstruct_fluorescence
from jaxfilt.phantoms.fluorescence import DISC, Bench, Target, ring, with_targets
from jaxfilt.phantoms.icg import TIMES
from jaxfilt.runtime.compiler.lapack import is_batched, lapack_calls
from tests.lowering import faults

HERE, THERE = Target((-7, 4), 3.5), Target((5, -6), 3.5)
BENCH = Bench(Medium(**DISC, element_mm=0.6), pixel_mm=0.5)


def medium(mua=0.035, musp=1.0):
    return Medium(mua, musp, radius_mm=15, element_mm=1)


def study_of(readings, body=None):
    excitation, emission = readings["excitation"], readings["emission"]
    return FluorescenceStudy(excitation, emission, TIMES, ring(), ring(), body or medium())


def readings_of(target, seed=0):
    found = BENCH.readings(with_targets([target]), seed=seed)
    return {name: found[name] for name in ("excitation", "emission")}


@pytest.fixture(scope="module")
def first():
    return reconstruct_fluorescence(study_of(readings_of(HERE)), pixel_mm=2.5)


@pytest.fixture(scope="module")
def by_art():
    study = study_of(readings_of(HERE))
    return reconstruct_fluorescence(study, method="iterated", pixel_mm=2.5, sweeps=8)


def again(first, readings, **options):
    return reconstruct_fluorescence(study_of(readings), reuse=first, **options)


def statuses(maps):
    return set(np.ravel(maps.status).tolist()) - {Status.MASKED}


def kpe_in(maps, target):
    return maps.values["Kpe"][target.holds(maps.centres_mm)].mean()


def test_the_same_readings_give_the_same_maps_and_compile_nothing(first, caplog):
    with jax.log_compiles():
        maps = again(first, readings_of(HERE))
    assert "Compiling" not in caplog.text
    assert jax.tree.structure(maps) == jax.tree.structure(first)
    for new, old in zip(*map(jax.tree.leaves, (maps, first)), strict=True):
        assert_allclose(new, old, rtol=1e-4)
    assert json.loads(json.dumps(maps.settings)).keys() == first.settings.keys()


def test_a_lesion_elsewhere_is_found_there_at_any_dose(first):
    readings = readings_of(THERE, 1)
    readings["emission"] *= 5
    maps = again(first, readings)
    assert statuses(maps) == {Status.OK}
    assert kpe_in(maps, THERE) == pytest.approx(0.009, rel=0.15)
    assert kpe_in(maps, HERE) == pytest.approx(0.003, rel=0.05)
    assert np.nanmedian(maps.values["C0"]) == pytest.approx(5, rel=0.03)


def test_readings_that_are_now_missing_do_not_count(first):
    readings = readings_of(HERE)
    emission = readings["emission"]
    emission[np.random.default_rng(0).random(emission.shape) < 0.3] = np.nan
    emission[:, 3] = emission[5] = readings["excitation"][:, 9] = np.nan
    maps = again(first, readings)
    assert statuses(maps) == {Status.OK} and np.isnan(maps.ratios[:, :, 9]).all()
    assert kpe_in(maps, HERE) == pytest.approx(kpe_in(first, HERE), rel=0.1)
    assert np.nanmedian(maps.sd["Kep"] / first.sd["Kep"]) > 1


@pytest.mark.parametrize(
    ("index", "factor", "status"),
    [
        ((..., 2, 3), 0, Status.POOR_FIT),
        ((7, 2, 3), 5, Status.POOR_FIT),
        (..., 1 + 0.05 * np.sin(TIMES / 100)[:, None, None], Status.POOR_FIT),
        (slice(4, None), np.nan, Status.TOO_FEW_FRAMES),
    ],
)
def test_readings_that_the_settings_do_not_suit_are_flagged(first, index, factor, status):
    readings = readings_of(HERE)
    readings["emission"][index] *= factor
    with pytest.warns(DataWarning, match=status.name):
        maps = again(first, readings)
    assert statuses(maps) == {status}
    assert np.isnan(maps.values["Kpe"]).all() == (status != Status.POOR_FIT)


def test_a_kind_of_lesion_that_the_first_study_lacked_is_found_or_flagged(first, recwarn):
    def truth(points):
        return with_targets([HERE])(points) | {"Kp": 0.025 - 0.01 * THERE.holds(points)}

    maps = again(first, BENCH.readings(truth))
    found = maps.values["Kp"][THERE.holds(maps.centres_mm)].mean()
    assert statuses(maps) == {Status.POOR_FIT} or found == pytest.approx(0.015, rel=0.25)


def test_what_contradicts_the_first_result_is_refused(first):
    readings = readings_of(HERE)
    with pytest.raises(InputError, match=r"pixel_mm is 2, but reuse was learned with 2\.5"):
        again(first, readings, pixel_mm=2)
    with pytest.raises(InputError, match="not a dict"):
        again({}, readings)
    for times, fibres, what in ((TIMES + 1, ring(), "frames"), (TIMES, ring()[::-1], "fibres")):
        other = FluorescenceStudy(*readings.values(), times, fibres, ring(), medium())
        with pytest.raises(InputError, match=f"other {what}"):
            reconstruct_fluorescence(other, reuse=first)
    with pytest.raises(InputError, match="pass reuse=first"):
        jax.jit(reconstruct_fluorescence)(study_of(readings))
    with pytest.raises(InputError, match="prior belongs to direct"):
        reconstruct_fluorescence(study_of(readings), method="ukf", prior=jnp.sum)


def scored(first, readings):
    """A function of four changes: to the excitation, the emission, μa and μs′."""
    random, inside = np.random.default_rng(1), HERE.holds(first.centres_mm)
    patterns = {
        name: np.nan_to_num(x) * random.normal(0, 0.01, x.shape) for name, x in readings.items()
    }

    def score(changes):
        new = {
            name: x + k * patterns[name]
            for (name, x), k in zip(readings.items(), changes, strict=False)
        }
        body = medium(0.035 * (1 + 0.1 * changes[2]), 1.03 * (1 + 0.1 * changes[3]))
        maps = reconstruct_fluorescence(study_of(new, body), reuse=first)
        logs = jnp.log(maps.values["Kpe"][inside]) + jnp.log(maps.values["C0"][inside])
        return jnp.stack([logs.mean(), jnp.log(maps.sd["Kpe"][inside]).mean()])

    return score


def central(function, at, step):
    return np.stack(
        [(function(at + x) - function(at - x)) / (2 * step) for x in step * np.eye(len(at))], -1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "step"), [("first", 0.001), ("by_art", 0.01)])
def test_gradients_match_finite_differences(request, method, step):
    """In float32, against float64. A longer step takes `direct` to a neighbouring optimum."""
    first, readings = request.getfixturevalue(method), readings_of(HERE, 2)
    readings["emission"][5] = readings["emission"][::3, 2] = np.nan
    score, zero = scored(first, readings), np.zeros(4)
    found = jax.jit(jax.jacrev(score))(zero)
    with jax.enable_x64():
        expected = central(lambda x: np.asarray(score(x)), zero, step)
    assert_allclose(found, expected, rtol=0.03, atol=0.01 * np.abs(expected).max())


@pytest.mark.slow
def test_vmap_equals_a_loop_and_a_failure_stays_in_its_place(first):
    each = [readings_of(HERE), readings_of(THERE, 1), readings_of(HERE), readings_of(HERE)]
    each[2]["emission"][3, 0, 1], each[3]["emission"] = np.inf, 0 * each[3]["emission"]
    stacked = jax.tree.map(lambda *x: np.stack(x), *each)
    found = jax.jit(jax.vmap(lambda first, x: again(first, x), (None, 0)))(first, stacked)
    for k in (0, 1):
        maps = again(first, each[k])
        assert_allclose(found.values["Kpe"][k], maps.values["Kpe"], rtol=0.01)
        assert_allclose(found.sd["Kpe"][k], maps.sd["Kpe"], rtol=0.02)
    assert found.status[:, 6, 6].tolist() == [0, 0, Status.INFINITE_DATA, Status.NO_SIGNAL]
    assert np.isnan(found.values["Kpe"][2:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["first", "by_art"])
def test_the_call_and_its_gradient_lower_for_accelerators(request, method):
    first, study = request.getfixturevalue(method), study_of(readings_of(HERE))

    def loss(study):
        maps = reconstruct_fluorescence(study, reuse=first)
        return jnp.nansum(maps.values["Kpe"] + maps.sd["Kpe"]), maps

    study = jax.tree.map(lambda x: np.asarray(x, np.float32), study)
    stacked = jax.tree.map(lambda x: np.stack([x, x]), study)
    assert not any(map(is_batched, lapack_calls(jax.jit(jax.vmap(loss)).trace(stacked))))
    request.getfixturevalue("accelerator")
    assert not faults(jax.grad(loss, has_aux=True), study)


@pytest.mark.slow
def test_art_and_a_filter_give_their_maps_again_and_flag_a_dead_pair(by_art):
    readings = readings_of(HERE)
    maps = again(by_art, readings)
    assert jax.tree.structure(maps) == jax.tree.structure(by_art)
    assert_allclose(maps.values["Kpe"], by_art.values["Kpe"], rtol=2e-3)
    moved = again(by_art, readings_of(THERE, 1))
    assert statuses(moved) == {Status.OK} and kpe_in(moved, THERE) > 1.5 * kpe_in(moved, HERE)
    readings["emission"][:, 2, 3] = 0
    with pytest.warns(DataWarning, match="POOR_FIT"):
        assert statuses(again(by_art, readings)) == {Status.POOR_FIT}


class TotalVariation(eqx.Module):
    weight: jax.Array

    def __call__(self, logs):
        return self.weight * sum(jnp.sqrt(jnp.diff(logs, axis=k) ** 2 + 0.01).sum() for k in (1, 2))


@pytest.mark.slow
def test_a_users_prior_as_terms_and_as_a_module_with_a_gradient(first):
    readings = readings_of(THERE, 1)
    terms = Term(10.0, Differences(axes=(1, 2)), Charbonnier(0.1))
    own = reconstruct_fluorescence(study_of(readings), pixel_mm=2.5, prior=terms)
    assert statuses(own) == {Status.OK} and kpe_in(own, THERE) > 2 * kpe_in(own, HERE)
    assert_allclose(again(own, readings).values["Kpe"], own.values["Kpe"], rtol=1e-4)

    def found(prior):
        kpe = again(own, readings, prior=prior).values["Kpe"]
        return kpe[THERE.holds(own.centres_mm)].mean()

    value, gradient = jax.jit(jax.value_and_grad(lambda x: found(TotalVariation(x))))(10.0)
    assert value == pytest.approx(kpe_in(own, THERE), rel=0.01)
    ends = (found(eqx.tree_at(lambda x: x.weight, terms, np.float32(x))) for x in (11, 9))
    assert gradient == pytest.approx(np.subtract(*ends) / 2, rel=0.05)
