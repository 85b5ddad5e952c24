import os
from pathlib import Path

import jax
import pytest

import jaxfilt

jaxfilt.configure_cpu(2)
os.environ["JAXFILT_CACHE"] = "off"  # so that commands leave the user's own alone


@pytest.fixture(scope="session")
def data():
    if "JAXFILT_DATA" not in os.environ:
        pytest.skip("JAXFILT_DATA does not name the folder of public data")
    return Path(os.environ["JAXFILT_DATA"]).resolve()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
