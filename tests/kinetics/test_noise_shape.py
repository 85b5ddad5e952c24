import numpy as np
import pytest
from scipy.optimize import minimize

from jaxfilt.kinetics.preparation.noise import estimate_shape


@pytest.mark.parametrize("floor", [1e-3, 0.1, 1])
def test_the_mixture_is_that_of_greatest_likelihood(floor):
    random, ones = np.random.default_rng(0), np.ones((200, 40))
    signal = ones * np.geomspace(1e-3, 1, 40)
    terms = np.stack([(signal + 1e-3) ** power for power in range(3)], axis=-1)
    levels = random.lognormal(size=(200, 1))
    residuals = levels * np.sqrt(terms @ [floor, 0, 1]) * random.standard_normal(ones.shape)
    shares = estimate_shape(residuals, signal, 0 * ones, ones[:, 0], ones[0]).shares
    chosen = np.flatnonzero(shares)

    def deviance(log_shares):
        variance = terms[..., chosen] @ np.exp(np.append(0, log_shares))
        return 40 * np.log((residuals**2 / variance).sum(1)).sum() + np.log(variance).sum()

    best = minimize(deviance, np.ones(len(chosen) - 1), method="Powell", tol=1e-12).fun
    assert len(chosen) > 1
    assert abs(deviance(np.log(shares[chosen[1:]] / shares[chosen[0]])) - best) < 0.01
