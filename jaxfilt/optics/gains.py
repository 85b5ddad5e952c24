"""How far the pairs' overall levels are from any that the model can give."""

import numpy as np
from jaxtyping import Float

_LEAST_SD = 0.01
_OUTLYING = 4.0  # standard deviations


def gain_sd(
    levels: Float[np.ndarray, " pairs"],
    variances: Float[np.ndarray, " pairs"],
    smooth: Float[np.ndarray, "pairs pairs"],
) -> Float[np.ndarray, " pairs"]:
    """By marginal likelihood. A pair that its neighbours contradict gets a larger one.

    Args:
        levels: Over those of a uniform body.
        variances: From their noise.
        smooth: Their covariance from a smooth map, up to a factor.
    """
    from scipy.linalg import cho_factor, cho_solve
    from scipy.optimize import minimize

    smooth, own = smooth / np.mean(np.diag(smooth)), np.zeros(len(levels))

    def factor(logs: np.ndarray) -> tuple[np.ndarray, bool]:
        diagonal = variances + (own**2 + np.exp(2 * logs[1])) * np.maximum(np.abs(levels), 0.1) ** 2
        return cho_factor(1 + np.exp(2 * logs[0]) * smooth + np.diag(diagonal))

    def cost(logs: np.ndarray) -> float:
        root = factor(logs)
        return (levels - 1) @ cho_solve(root, levels - 1) / 2 + np.log(np.diag(root[0])).sum()

    logs = np.log([0.1, 0.03])
    for _ in range(3):
        logs = minimize(cost, logs, bounds=[(-7, 3), (np.log(_LEAST_SD), 0)], tol=1e-4).x
        precision = cho_solve(factor(logs), np.eye(len(levels)))
        missed = precision @ (levels - 1) / np.diag(precision)  # when each is left out
        if not np.any(outlying := np.abs(missed) * np.diag(precision) ** 0.5 > _OUTLYING):
            break
        own[outlying] = 1
    return np.hypot(np.exp(logs[1]), own)
