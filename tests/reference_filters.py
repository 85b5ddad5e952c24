"""The paper's filters, and the exact joint Gaussian of a linear model, in plain NumPy."""

import decimal
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal

from jaxfilt import Gaussian, StateSpaceModel

E = np.array([1.0, 1, 0, 0, 0, 0])
HESSIANS = np.zeros((6, 6, 6))
for row, pairs in enumerate([[(0, 2), (1, 3)], [(0, 4), (1, 5)]]):
    for i, j in pairs:
        HESSIANS[row, i, j] = HESSIANS[row, j, i] = 1


def tau_start(kep=0.001, kpe=0.003, kp=0.025, dt=10.08):
    return np.array([0, 1, *expm(np.array([[-kep, kpe], [kep, -kpe - kp]]) * dt).ravel()])


def advance(x):
    return np.concatenate([x[2:].reshape(2, 2) @ x[:2], x[2:]])


def jacobian(x):
    ce, cp, t11, t12, t21, t22 = x
    return np.vstack([[t11, t12, ce, cp, 0, 0], [t21, t22, 0, 0, ce, cp], np.eye(6)[2:]])


def paper_aekf(x, curve, order, Q=1e-8, Z=1e-5, R=1e-3, window=7):
    """Equations 7 to 16. Returns the last mean and covariance, and every forgetting factor."""
    P, noise = np.diag([R] * 2 + [Z] * 4), np.diag([Q] * 2 + [Z] * 4)
    squares, factors = [], []
    for value in curve:
        J, added = jacobian(x), noise
        x = advance(x)
        if order == 2:
            x = x + np.array([np.trace(H @ P) for H in HESSIANS]) / 2
            added = (
                noise
                + np.array([[np.trace(a @ P @ b @ P) for a in HESSIANS] for b in HESSIANS]) / 2
            )
        d = value - E @ x
        squares.append(d * d)
        seen = squares[-1] if len(squares) < window else np.mean(squares[-window:])
        factors.append(max(1, np.log(seen / (E @ (J @ P @ J.T + added) @ E + R))))
        P = factors[-1] * J @ P @ J.T + added
        G = P @ E / (E @ P @ E + R)
        x, P = x + G * d, (np.eye(6) - np.outer(G, E)) @ P
    return x, P, np.array(factors)


def paper_ukf(x, curve, Q=1e-8, Z=1e-3, R=1e-3, alpha=0.01, beta=2):
    """Equations 17 to 28."""
    P, noise = np.diag([R] * 2 + [Z] * 4), np.diag([Q] * 2 + [Z] * 4)
    lam = alpha**2 * 3 - 6
    wm = np.array([lam / (6 + lam)] + [1 / (2 * (6 + lam))] * 12)
    wc = wm + np.eye(13)[0] * (1 - alpha**2 + beta)

    def sigma_points(x, P):
        root = np.linalg.cholesky((6 + lam) * P).T
        return np.vstack([x, x + root, x - root])

    for value in curve:
        points = np.array([advance(point) for point in sigma_points(x, P)])
        x = wm @ points
        P = (wc * (points - x).T) @ (points - x) + noise
        points = sigma_points(x, P)
        seen = points @ E
        forecast = wm @ seen
        Pcc = wc @ (seen - forecast) ** 2 + R
        G = (wc * (seen - forecast)) @ (points - x) / Pcc
        x, P = x + G * (value - forecast), P - np.outer(G, G) * Pcc
    return x, P


def random_covariance(random, size, rank=None):
    root = random.standard_normal((size, rank or size + 2))
    return root @ root.T / size


def joint_gaussian(mean, covariance, Fs, Qs, H, Rs, observations):
    """Every frame's state given all measured entries, and their log density, in one solve."""
    n, count = len(mean), len(observations)
    reach, rows = np.eye(n, n * (count + 1)), []
    for k, F in enumerate(Fs):
        reach = F @ reach + np.eye(n, n * (count + 1), n * (k + 1))
        rows.append(reach)
    reach = np.vstack(rows)
    means, joint = reach[:, :n] @ mean, reach @ block_diag(covariance, *Qs) @ reach.T
    measured = ~np.isnan(observations.ravel())
    design, values = block_diag(*[H] * count)[measured], observations.ravel()[measured]
    S = design @ joint @ design.T + block_diag(*Rs)[np.ix_(measured, measured)]
    gain = np.linalg.solve(S, design @ joint).T
    posterior = (joint - gain @ design @ joint).reshape(count, n, count, n)
    return (
        (means + gain @ (values - design @ means)).reshape(count, n),
        np.einsum("kikj->kij", posterior),
        multivariate_normal(design @ means, S).logpdf(values),
    )


def _inverse(matrix):
    """And the determinant, by Gauss-Jordan elimination."""
    rows, determinant = np.hstack([matrix, np.eye(len(matrix), dtype=int)]), 1
    for j in range(len(matrix)):
        determinant, pivot_row = determinant * rows[j, j], rows[j] / rows[j, j]
        rows -= np.outer(rows[:, j], pivot_row)
        rows[j] = pivot_row
    return rows[:, len(matrix) :], determinant


def exact_smoother(model, observations):
    """As `joint_gaussian`, by the textbook's recursions in 100 digits, for a prior of any width."""
    exact = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])
    x, P, F, Q, H, R = map(exact, (*model.prior, model.F, model.Q, model.H, model.R))
    predicted, beliefs, total = [], [], 0
    with decimal.localcontext(prec=100):
        for y in exact(observations).reshape(len(observations), -1):
            predicted.append((x := F @ x, P := F @ P @ F.T + Q))
            (weight, volume), e = _inverse(H @ P @ H.T + R), y - H @ x
            K = P @ H.T @ weight
            beliefs.append((x := x + K @ e, P := P - K @ H @ P))
            total -= (float(e @ weight @ e + volume.ln()) + len(y) * np.log(2 * np.pi)) / 2
        for k in reversed(range(len(beliefs) - 1)):
            (x, P), later, ahead = beliefs[k], beliefs[k + 1], predicted[k + 1]
            G = P @ F.T @ _inverse(ahead[1])[0]
            beliefs[k] = x + G @ (later[0] - ahead[0]), P + G @ (later[1] - ahead[1]) @ G.T
    return *(np.array(part, float) for part in zip(*beliefs, strict=True)), total


def unscented_update(h, mean, covariance, R, y):
    """The mean, covariance and log-likelihood after one measurement, with α = 1, β = 2, κ = 0."""
    root = np.linalg.cholesky(len(mean) * covariance).T
    X = np.vstack([mean, mean + root, mean - root])
    Y, weights = np.array([h(x) for x in X]), np.full(len(X), 1 / (len(X) - 1))
    expected, weights[0] = weights[1:] @ Y[1:], 2
    S = weights * (Y - expected).T @ (Y - expected) + R
    K = weights * (X - mean).T @ (Y - expected) @ np.linalg.inv(S)
    e = y - expected
    total = -(e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return mean + K @ e, covariance - K @ S @ K.T, total


class Functions(StateSpaceModel):
    f: Any
    h: Any
    prior: Gaussian
    Q: Any
    R: Any

    def initial(self):
        return self.prior

    def transition(self, state, inputs):
        return self.f(state)

    def observe(self, state, inputs):
        return self.h(state)

    def process_noise(self, inputs):
        return self.Q

    def observation_noise(self, expected, inputs):
        return self.R
