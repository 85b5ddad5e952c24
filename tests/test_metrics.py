import numpy as np
import pytest

from jaxfilt import InputError, metrics
from jaxfilt.kinetics import InputFunction

ESTIMATE, TRUTH = np.ma.masked_equal([3.0, -999, 2, 1, 0], -999), np.array([4.0, 9, 2, 1, 2])


def test_masked_entries_are_left_out():
    assert metrics.mse(ESTIMATE, TRUTH) == 5 / 4
    assert metrics.snr(ESTIMATE, TRUTH) == pytest.approx(14 / 5)
    assert metrics.tau([ESTIMATE], [TRUTH]) == pytest.approx(0.2**0.5)
    assert metrics.qr(ESTIMATE, TRUTH) == 3 / 4
    assert metrics.cnr(ESTIMATE, [1, 1, 1, 0, 0]) == 4


def test_a_masked_blood_sample_is_missing():
    with pytest.raises(InputError, match="missing or infinite at entry 2"):
        InputFunction(np.arange(5), ESTIMATE)
