import itertools

import numpy as np

from experiments.kernel_em import Settings, Subset, kernel_em, kernel_matrix
from jaxfilt import Matrix
from tests.reference_emission import mlem


def test_a_row_holds_the_most_alike_pixels_of_its_window():
    anatomy = np.array([[0, 0, 9], [1, 0, 9], [9, 9, 9.0]])
    kernel = kernel_matrix(anatomy, Settings(width=0.5, distance=2, neighbours=4, window=3))
    unlike = np.exp(-2 / anatomy.var())
    expected = np.r_[np.exp(-2 / 8), np.exp(-1 / 8), 0, unlike * np.exp(-1 / 8), 1, np.zeros(4)]
    assert np.allclose(kernel.toarray()[4], expected / expected.sum())
    assert np.flatnonzero(kernel.toarray()[0]).tolist() == [0, 1, 3, 4]


def test_kernel_em_is_mlem_on_the_coefficients():
    random = np.random.default_rng(0)
    kernel, P = kernel_matrix(random.random((4, 4)), Settings(patch=3)), random.random((30, 16))
    counts = random.poisson(P @ random.uniform(0, 9, 16) + 2).astype(np.float32)
    images = kernel_em([Subset(Matrix(P, (4, 4), (30,)), counts, 2)], kernel)
    both = P @ kernel.toarray()
    expected = kernel @ mlem(both, both.T, counts[:, None], 2, 10, counts.sum() / both.sum())
    assert np.allclose(next(itertools.islice(images, 9, None)).ravel(), expected[:, 0], rtol=1e-4)
