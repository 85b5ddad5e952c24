"""Independent kinetics for tests: closed forms, an ODE solver and SciPy least squares."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

TIMES = np.arange(120) * 10.08
ICG_NAMES = ("Kep", "Kpe", "Kp", "C0")


def icg_curve(parameters, times=TIMES):
    """The sum of two exponentials, for parameters in the last axis."""
    kep, kpe, kp, c0 = np.moveaxis(np.asarray(parameters, float), -1, 0)[..., None]
    total = kep + kpe + kp
    gap = np.sqrt(total**2 - 4 * kep * kp)
    slow, fast = (total - gap) / 2, (total + gap) / 2
    share = (fast - kp) / gap
    return c0 * (share * np.exp(-slow * times) + (1 - share) * np.exp(-fast * times))


def icg_voxels(count, decibels=40, proportional=True, seed=0):
    """Truth at contrasts 1 to 4, noisy curves, and the noise's true standard deviation."""
    contrast = np.arange(count) % 4 + 1.0
    truth = np.stack(np.broadcast_arrays(0.001 * contrast, 0.003 * contrast, 0.025, 1.0), axis=1)
    clean = icg_curve(truth)
    size = clean if proportional else np.sqrt(np.mean(clean**2, axis=1, keepdims=True))
    sd = np.broadcast_to(size * 10 ** (-decibels / 20), clean.shape)
    return truth, clean + sd * np.random.default_rng(seed).standard_normal(clean.shape), sd


def icg_least_squares(curves, sd, starts):
    def one(curve, sd, start):
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda logs: (icg_curve(np.exp(logs)) - curve) / sd, np.log(start), method="lm"
            )
            return np.exp(found.x)

    return np.array([one(*row) for row in zip(curves, sd, starts, strict=True)])


def bolus_input():
    """Times, plasma and whole blood: dense samples of a sharp peak, then sparse ones."""
    time = np.concatenate([np.arange(0, 120, 2.0), [130, 163, 240, 417, 900, 1800, 2750, 3600]])
    late = np.maximum(time - 14, 0)
    plasma = 90 * (late / 11) ** 2 * np.exp(-late / 11)
    plasma += (1 - np.exp(-late / 20)) * (9 * np.exp(-late / 200) + 3 * np.exp(-late / 2500))
    return time, plasma, plasma * (0.85 + time / 1500)


def pet_frames():
    duration = np.array([10.0] * 9 + [20] * 3 + [30] * 3 + [60] * 4 + [180] * 4 + [300] * 8)
    return np.cumsum(duration) - duration, duration


def ode_curve(model, p, start, duration=None, samples=None):
    """Integrates the textbook equations from one kink or frame edge to the next."""
    time, plasma, blood = samples or (np.zeros(1), np.zeros(1), np.zeros(1))
    time = time + p.get("delay", 0)

    def tissue(t, x):
        if model == "icg":
            return x[0] + x[1]
        return (1 - p["vB"]) * (x[0] + x[1]) + p["vB"] * np.interp(t, time, blood, left=0)

    def slopes(t, x):
        supply = np.interp(t, time, plasma, left=0)
        if model == "icg":
            leak = p["Kpe"] * x[1] - p["Kep"] * x[0]
            return [leak, p["C0"] * supply - leak - p["Kp"] * x[1], tissue(t, x)]
        binding = (p.get("k3", 0) * x[0] - p.get("k4", 0) * x[1]) / 60
        return [(p["K1"] * supply - p["k2"] * x[0]) / 60 - binding, binding, tissue(t, x)]

    end = start if duration is None else start + duration
    stops = np.unique(np.concatenate([time, start, end]))
    states = {stops[0]: np.array([0, p["C0"] if samples is None else 0, 0])}
    for a, b in itertools.pairwise(stops):
        states[b] = solve_ivp(slopes, (a, b), states[a], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    if duration is None:
        return np.array([tissue(t, states[t]) for t in start])
    return np.array(
        [(states[b][2] - states[a][2]) / (b - a) for a, b in zip(start, end, strict=True)]
    )


def washout_challenge(start, duration, factor):
    """Frame means of one tissue whose k2 rises smoothly by `factor`, and k2 at each frame's end."""
    time, plasma, blood = bolus_input()

    def k2(t):
        return 0.06 * factor ** (1 / (1 + np.exp((1500 - t) / 250)))

    def slopes(t, x):
        inflow = 0.3 * np.interp(t, time, plasma)
        return [(inflow - k2(t) * x[0]) / 60, 0.95 * x[0] + 0.05 * np.interp(t, time, blood)]

    edges = np.append(start, start[-1] + duration[-1])
    area = solve_ivp(slopes, (0, edges[-1]), [0, 0], t_eval=edges, max_step=1, rtol=1e-8).y[1]
    return np.diff(area) / duration, k2(edges[1:])
