"""The experiments must be something that a user could have written."""

import ast
import importlib
import re

import pytest

from tests.manual import ROOT

PUBLIC = re.findall(r"^## `(.*)`", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def private_names(source):
    used, hidden = [], []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            used += [f"{node.module}.{x.name}" for x in node.names]
        elif isinstance(node, ast.Import):
            used += [x.name for x in node.names]
        elif isinstance(node, ast.Attribute):
            used += re.findall(r"^jaxfilt(?:\.\w+){1,2}$", ast.unparse(node))
            hidden += re.findall(r"^_[^_].*", node.attr)
    allowed = {f"{x}.{name}" for x in PUBLIC for name in importlib.import_module(x).__all__}
    members = tuple(f"{x}." for x in allowed)
    ours = {x for x in used if x.startswith("jaxfilt.") and not x.startswith(members)}
    return (ours - allowed - set(PUBLIC)) | (set(hidden) - NAMED_TUPLES)


@pytest.mark.parametrize(
    "source",
    [
        "from jaxfilt.io.emission import read_pet",
        "from jaxfilt.emission import arrays",
        "from jaxfilt.phantoms.pet import pet_phantom",
        "import jaxfilt.core",
        "jaxfilt.core.numerics.linalg.matmul",
        "study._projector",
    ],
)
def test_a_private_name_would_be_seen(source):
    assert private_names(source)


def test_experiments_and_their_peers_use_only_public_names():
    sources = {x: x.read_text("utf-8") for x in ROOT.glob("experiments/**/*.py")}
    for name in re.findall(r"from tests\.(\w+)", "".join(sources.values())):
        sources[name] = (ROOT / f"tests/{name}.py").read_text("utf-8")
    assert len(sources) > 20
    assert {name: x for name, source in sources.items() if (x := private_names(source))} == {}
