"""The forward model with traced optical properties, against the concrete call by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

from jaxfilt import DataWarning, InputError
from jaxfilt.optics import Medium, born
from jaxfilt.phantoms.fluorescence import cylinder, ring
from jaxfilt.runtime.compiler.lapack import is_batched, lapack_calls
from tests.lowering import faults

SQUARE = skfem.MeshTri.init_tensor(*[np.linspace(0, 8, 5)] * 2)
BODIES = {
    "disc": ({"radius_mm": 6, "element_mm": 1}, ring(4, 6)),
    "square": (
        {"nodes_mm": SQUARE.p.T, "elements": SQUARE.t.T, "element_mm": 1},
        [[0, 2.3], [8, 5.1], [3.4, 8]],
    ),
    "cylinder": (cylinder(4, 4, 1) | {"element_mm": 1}, np.c_[ring(3, 4), [-0.7, 0.2, 1.1]]),
}
UNIFORM = {"mua_per_mm": 0.03, "musp_per_mm": 1.0}


def model_of(body, properties):
    shape, fibres = BODIES[body]
    return born(Medium(**UNIFORM | properties, **shape), fibres, fibres[1:], 2)


def score(body, properties):
    model = model_of(body, properties)
    ratios = model.operator(1 + model.centres_mm[:, 0] ** 2)
    return jnp.log(ratios).sum() + 2 * jnp.log(model.excitation).sum()


def test_float32_keeps_faint_fluence_accurate():
    medium, source = Medium(0.1, 2.0, radius_mm=25, element_mm=0.6), [[23.0, 1.0]]
    exact = medium.fluence(source)
    assert isinstance(exact, np.ndarray) and exact.min() < 1e-15 * exact.max()
    assert_allclose(jax.jit(lambda x: x.fluence(source))(medium), exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "names", "nodal"),
    [
        ("disc", ["mua_per_mm", "musp_per_mm"], False),  # the sources lie exactly on nodes
        ("disc", ["mua_emission_per_mm"], False),
        ("square", ["mua_per_mm", "musp_per_mm", "musp_emission_per_mm"], True),
        ("cylinder", ["mua_per_mm", "musp_per_mm"], True),
    ],
)
def test_gradients_match_finite_differences(body, names, nodal, float64):
    random, shape = np.random.default_rng(0), len(BODIES[body][0]["nodes_mm"]) if nodal else ()
    typical = {name: UNIFORM[name.replace("_emission", "")] for name in names}
    at = {name: x * (1 + nodal * 0.3 * random.random(shape)) for name, x in typical.items()}
    value, gradient = jax.jit(jax.value_and_grad(lambda x: score(body, x)))(at)
    assert_allclose(value, score(body, at), rtol=1e-10)
    for name in names:
        step = 1e-6 * at[name] * random.normal(size=shape)
        high, low = (score(body, at | {name: at[name] + k * step}) for k in (1, -1))
        assert_allclose(np.vdot(gradient[name], step), (high - low) / 2, rtol=1e-4)


@pytest.mark.slow
def test_a_stack_of_media_equals_a_loop_and_a_bad_one_is_nan():
    stack = {"mua_per_mm": np.array([0.01, 0.05, -0.01]), "musp_per_mm": np.array([0.7, 1.3, 1])}
    mapped = jax.jit(jax.vmap(lambda x: (model_of("disc", x), score("disc", x))))
    assert not any(map(is_batched, lapack_calls(mapped.trace(stack))))
    models, scores = mapped(stack)
    for k in range(2):
        one = model_of("disc", {name: x[k] for name, x in stack.items()})
        assert_allclose(models.weights[k], one.weights, rtol=1e-4)
        assert_allclose(models.excitation[k], one.excitation, rtol=1e-4)
    assert np.isnan(scores).tolist() == [False, False, True]


@pytest.mark.slow
def test_faint_pairs_keep_their_gradient_and_lost_ones_spoil_none():
    fibres, medium = ring(12, 50), Medium(0.15, 2.0, radius_mm=50, element_mm=0.7)

    def faint(medium):
        model = born(medium, fibres[:1], fibres[[2, 6]], 20)
        return model.operator(np.ones(len(model.centres_mm)))[0, 0], model

    gradient, model = jax.jit(jax.grad(faint, has_aux=True))(medium)
    assert 0 < model.excitation[0, 0] < 1e-20 and np.isnan(model.weights[0, 1]).all()
    high, low = (faint(jax.tree.map(lambda x, k=k: k * x, medium))[0] for k in (1.01, 0.99))
    along = 0.15 * gradient.mua_per_mm + 2 * gradient.musp_per_mm
    assert_allclose(along, (high - low) / 0.02, rtol=0.01)


def test_the_gradient_lowers_for_accelerators():
    assert not faults(jax.grad(lambda x: score("disc", x)), UNIFORM)


def test_equal_meshes_share_a_program_and_others_do_not():
    def tree(mua, **changes):
        return jax.tree.structure(Medium(mua, 1.0, **BODIES["disc"][0] | changes))

    assert tree(0.01) == tree(0.02)
    assert tree(0.01) not in (tree(0.01, radius_mm=5.9), tree(0.01, boundary_a=2))


def test_the_default_mesh_follows_the_values_or_says_that_it_cannot():
    sizes = []

    def build(mua):
        medium = Medium(mua, 1.0, radius_mm=15)
        sizes.append(len(medium.nodes_mm))
        return medium.mua_per_mm

    build(0.06), jax.grad(build)(0.06)
    with pytest.warns(DataWarning, match="Give element_mm"):
        jax.eval_shape(build, 0.06)
    assert sizes[0] == sizes[1] > sizes[2]


def test_the_shape_and_the_fibres_cannot_be_traced():
    with pytest.raises(InputError, match="radius_mm is traced"):
        jax.eval_shape(lambda x: Medium(**UNIFORM, radius_mm=x), 6.0)
    medium = Medium(**UNIFORM, **BODIES["disc"][0])
    with pytest.raises(InputError, match="source_mm is traced"):
        jax.eval_shape(lambda x: born(medium, x, ring(4, 6)), ring(4, 6))
