import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lsim

from jaxfilt import DataWarning, InputError
from jaxfilt.kinetics import CompartmentModel, InputFunction, Parameter, fit, simulate
from tests.reference_kinetics import bolus_input

TIMES = np.arange(0, 400.0, 2)
PLASMA = np.interp(TIMES, *bolus_input()[:2])
SUPPLY = InputFunction(TIMES, PLASMA)
KTRANS, PS, FLOW, VE, VP = 0.2, 0.1, 0.4, 0.3, 0.06
# Textbook forms, in concentrations: parameters, then A, B, C and D per minute.
SYSTEMS = {
    "tofts": ({"Ktrans": KTRANS, "ve": VE}, (-KTRANS / VE, KTRANS / VE, VE, 0)),
    "etofts": ({"Ktrans": KTRANS, "ve": VE, "vp": VP}, (-KTRANS / VE, KTRANS / VE, VE, VP)),
    "patlak": ({"PS": PS, "vp": VP}, (0.0, PS, 1.0, VP)),
    "2cum": (
        {"PS": PS, "vp": VP, "Fp": 100 * FLOW},
        ([[-(FLOW + PS) / VP, 0], [PS, 0]], [[FLOW / VP], [0]], [VP, 1], 0),
    ),
    "2cxm": (
        {"PS": PS, "vp": VP, "Fp": 100 * FLOW, "ve": VE},
        ([[-(FLOW + PS) / VP, PS / VP], [PS / VE, -PS / VE]], [[FLOW / VP], [0]], [VP, VE], 0),
    ),
}


@pytest.mark.parametrize("model", SYSTEMS)
def test_dce_models_agree_with_scipy(model):
    parameters, system = SYSTEMS[model]
    expected = lsim(system, PLASMA, TIMES / 60)[1]
    assert_allclose(
        simulate(model, parameters, TIMES, SUPPLY), expected, atol=2e-5 * expected.max()
    )


def test_a_vessel_is_not_taken_for_an_endless_leak():
    curves = np.random.default_rng(0).normal(0.6 * PLASMA, 0.3, (100, len(TIMES)))
    with pytest.warns(DataWarning, match="mean of Ktrans"):
        result = fit(curves, "etofts", TIMES, SUPPLY)
    assert_allclose(np.median(result.values["vp"]), 0.6, rtol=0.02)
    assert abs(np.median(result.values["Ktrans"])) < 0.002


@pytest.mark.parametrize("scale", [1e-3, 5, 200])
def test_curves_in_another_unit_than_the_input_get_a_warning(scale):
    curve = scale * lsim(SYSTEMS["etofts"][1], PLASMA, TIMES / 60)[1]
    with pytest.warns(DataWarning, match="same unit"):
        fit(
            np.random.default_rng(0).normal(curve, 0.02 * scale, (100, 200)),
            "etofts",
            TIMES,
            SUPPLY,
        )


class Saturating(CompartmentModel):
    """No parameter just scales the curve."""

    ceiling: float = 4.0
    parameters = (Parameter("inflow", typical=0.1), Parameter("outflow"))

    def rates(self, p):
        return jnp.zeros((1, 1)).at[0, 0].set(-p.outflow)

    def uptake(self, p):
        return jnp.array([p.inflow])

    def observe(self, p, x, plasma, blood):
        return self.ceiling * jnp.tanh(x[0] / self.ceiling)

    def derived(self, p):
        return {"ratio": p.inflow / p.outflow}


def test_a_nonlinear_model_with_a_setting_is_fitted():
    random = np.random.default_rng(0)
    inflow, outflow = random.uniform(0.05, 0.4, 40), random.uniform(0.2, 2, 40)
    linear = [
        lsim((-b, a, 1, 0), PLASMA, TIMES / 60)[1] for a, b in zip(inflow, outflow, strict=True)
    ]
    curves = random.normal(6 * np.tanh(np.array(linear) / 6), 0.01)
    result = fit(curves, Saturating(6.0), TIMES, SUPPLY)
    assert result.units == {"inflow": "", "outflow": "", "ratio": ""}
    assert_allclose(result.values["ratio"], inflow / outflow, rtol=0.02)


def broken(**changes):
    return type("Broken", (Saturating,), changes)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (broken(rates=lambda self, p: jnp.eye(2)), r"rates is \(2, 2\) and uptake \(1,\)"),
        (broken(rates=lambda self, p: jnp.eye(1) * p.k9), "k9"),
        (broken(observe=lambda self, p, x, plasma, blood: x), "single number"),
        (broken(derived=lambda self, p: {"Status": p.inflow}), "reserved or repeated"),
        (broken(derived=lambda self, p: {"../a": p.inflow}), "letters, digits"),
        (broken(parameters=("inflow",)), "tuple of Parameter"),
        (broken(needs_input=False), "takes no input function"),
        ("no_such_module:Model", "cannot be imported"),
        ("json:loads", "is not a model"),
    ],
)
def test_a_faulty_model_is_explained(model, message):
    with pytest.raises(InputError, match=message):
        fit(PLASMA, model, TIMES, SUPPLY)
