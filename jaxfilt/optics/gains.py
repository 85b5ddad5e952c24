"""How far the pairs' overall levels are from any that the model can give."""

import numpy as np
from jaxtyping import Float, Int

_LEAST_SD = 0.01
_OUTLYING = 4.0  # standard deviations


def gain_sd(
    levels: Float[np.ndarray, " pairs"],
    variances: Float[np.ndarray, " pairs"],
    smooth: Float[np.ndarray, "pairs pairs"],
    fibres: Int[np.ndarray, "pairs 2"],
) -> Float[np.ndarray, " pairs"]:
    """By marginal likelihood. A pair that its neighbours contradict gets a larger one.

    Args:
        levels: Over those of a uniform body.
        variances: From their noise.
        smooth: Their covariance from a smooth map, up to a factor.
        fibres: Their sources and detectors, each of which may have a gain of its own.
    """
    from scipy.linalg import cho_factor, cho_solve
    from scipy.optimize import minimize

    smooth, own = smooth / np.mean(np.diag(smooth)), np.zeros(len(levels))
    shared = np.sum(fibres[:, None] == fibres, axis=2)

    def factor(logs: np.ndarray) -> tuple[np.ndarray, bool]:
        diagonal = variances + (own**2 + np.exp(2 * logs[1])) * np.maximum(np.abs(levels), 0.1) ** 2
        return cho_factor(
            1 + np.exp(2 * logs[0]) * smooth + np.exp(2 * logs[2]) * shared + np.diag(diagonal)
        )

    def cost(logs: np.ndarray) -> float:
        root = factor(logs)
        return (levels - 1) @ cho_solve(root, levels - 1) / 2 + np.log(np.diag(root[0])).sum()

    logs = np.log([0.1, 0.03, 0.03])
    for _ in range(3):
        logs = minimize(cost, logs, bounds=[(-7, 3), (np.log(_LEAST_SD), 0), (-7, 0)], tol=1e-4).x
        precision = cho_solve(factor(logs), np.eye(len(levels)))
        missed = precision @ (levels - 1) / np.diag(precision)  # when each is left out
        if not np.any(outlying := np.abs(missed) * np.diag(precision) ** 0.5 > _OUTLYING):
            break
        own[outlying] = 1
    of_fibres = np.exp(2 * logs[2]) * shared @ precision @ (levels - 1)
    # The fit takes pairs as independent, but a fibre's error does not average out over its pairs.
    of_fibres *= np.sqrt(shared.sum(axis=1) / 2) / np.maximum(np.abs(levels), 0.1)
    return np.sqrt(np.exp(2 * logs[1]) + own**2 + of_fibres**2)
