"""Independent optics for tests: the Bessel series on a disc, and ART as it is printed."""

import numpy as np
from scipy.special import iv, ivp, kv, kvp


def disc_fluence(points, source, radius, mua, musp, a):
    """The free-space solution, plus the regular one that meets the Robin condition."""
    diffusion = 1 / (3 * (mua + musp))
    k, length = np.sqrt(mua / diffusion), 2 * a * diffusion
    at, origin = points @ [1, 1j], complex(*source)
    n = np.arange(90)[:, None]
    echo = kv(n, k * radius) + length * k * kvp(n, k * radius)
    echo *= iv(n, k * abs(origin)) / (iv(n, k * radius) + length * k * ivp(n, k * radius))
    waves = np.where(n, 2, 1) * np.cos(n * (np.angle(at) - np.angle(origin)))
    direct = kv(0, k * np.abs(at - origin))
    return (direct - np.sum(echo * iv(n, k * np.abs(at)) * waves, axis=0)) / (2 * np.pi * diffusion)


def kaczmarz(matrix, data, relaxation, sweeps, start):
    """For all frames at once, as (frames, cells)."""
    images = np.zeros((len(data), matrix.shape[1])) + start
    for _ in range(sweeps):
        for row, values in zip(matrix, data.T, strict=True):
            images += np.outer(relaxation * np.nan_to_num(values - images @ row) / (row @ row), row)
    return images


def art_images(model, study, sweeps):
    """From the best uniform image and in a shuffled order, which both help it."""
    ratios = study.emission / study.excitation
    used = np.isfinite(ratios).any(axis=0)
    order = np.random.default_rng(0).permutation(used.sum())
    matrix, data = model.weights[used][order], ratios[:, used][:, order]
    start = np.nanmedian(data / matrix.sum(axis=1), axis=1, keepdims=True)
    return kaczmarz(matrix, data, 0.5, sweeps, start)
