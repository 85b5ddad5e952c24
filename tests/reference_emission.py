"""The emission papers' equations in plain NumPy and SciPy. The benchmarks use them as peers."""

import numpy as np
import scipy.sparse as sp


def umv_step(x, P, y, G, Q, R):
    """Wang et al., (20)-(25), (7) and (18), as printed."""
    innovation_inverse = np.linalg.inv(G @ P @ G.T + R)
    input_covariance = np.linalg.inv(Q.T @ innovation_inverse @ Q)
    L = input_covariance @ Q.T @ innovation_inverse
    M = P @ G.T @ innovation_inverse @ (np.eye(len(y), dtype=y.dtype) - Q @ L)
    keep = np.eye(len(x), dtype=x.dtype) - M @ G
    residual = y - G @ x
    return x + M @ residual, keep @ P @ keep.T + M @ R @ M.T, L @ residual, input_covariance


def chord_matrix(geometry):
    """The length of each thin ray in each square pixel, by clipping the ray to the square."""
    (ny, nx), side, bins = geometry.image_shape, geometry.pixel_mm, geometry.bins_mm
    y, x = (np.indices((ny, nx)).reshape(2, -1) - [[(ny - 1) / 2], [(nx - 1) / 2]]) * side
    views = []
    for angle in np.radians(geometry.angles_deg) + 1e-9:
        cos, sin = np.cos(angle), np.sin(angle)
        ray, pixel = np.nonzero(np.abs(x * cos + y * sin - bins[:, None]) < 0.71 * side)
        edges = np.array([[-side / 2], [side / 2]])
        by_x = np.sort((x[pixel] + edges - bins[ray] * cos) / -sin, 0)
        by_y = np.sort((y[pixel] + edges - bins[ray] * sin) / cos, 0)
        chord = np.minimum(by_x[1], by_y[1]) - np.maximum(by_x[0], by_y[0])
        hit = chord > 0
        views.append(sp.csr_array((chord[hit], (ray[hit], pixel[hit])), (len(bins), ny * nx)))
    return sp.vstack(views, "csr")


def mlem(matrix, transposed, counts, background, iterations, start=1.0):
    """`counts` is (bins, slices)."""
    sensitivity = transposed @ np.ones((len(counts), 1), matrix.dtype)
    image = np.ones((matrix.shape[1], counts.shape[1]), matrix.dtype) * start
    for _ in range(iterations):
        image *= transposed @ (counts / (matrix @ image + background)) / sensitivity
    return image


def joint_jacobian(lines, activity, mu, background):
    """Liu et al.'s (6) under Anscombe's transform, and its Jacobian by [activity, μ in 1/cm]."""
    survival = np.exp(-lines @ mu / 10)
    trues = survival * (lines @ activity)
    root = np.sqrt(np.maximum(trues + background, 0) + 3 / 8)
    by_trues = np.hstack([survival[:, None] * lines, -trues[:, None] * lines / 10])
    return 2 * root, by_trues / root[:, None]


def joint_ekf(lines, counts, background, z, P, Q, passes):
    """Their (8)-(11), as printed. R is 1 after the transform."""
    y = 2 * np.sqrt(counts + 3 / 8)
    for _ in range(passes):
        P = P + Q
        forecast, H = joint_jacobian(lines, *np.split(z, 2), background)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(len(y)))
        z, P = z + K @ (y - forecast), (np.eye(len(z)) - K @ H) @ P
    return z, P


def spect_matrices(geometry, mu_per_cm, inside, fine=3):
    """A sparse H for each frame, from the pixels `inside`, each traced to the head and blurred."""
    from scipy.ndimage import map_coordinates

    shape, side, bins = geometry.image_shape, geometry.pixel_mm, geometry.bins_mm
    centre = (np.array(shape)[:, None] - 1) / 2
    y, x = np.array(np.nonzero(inside)) - centre
    steps = np.arange(0.25, np.hypot(*shape), 0.5)[:, None]
    offsets = (np.indices((fine, fine)).reshape(2, -1).T + 0.5) / fine - 0.5

    def view(angle):
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        path = (y + steps * cos + centre[0], x - steps * sin + centre[1])
        depth = map_coordinates(mu_per_cm, path, order=1, mode="grid-constant").sum(0) * side / 20
        distance = np.maximum(geometry.radius_mm - side * (y * cos - x * sin), 0)
        sd = (geometry.fwhm_mm + geometry.fwhm_slope * distance) / 2.35482
        s = (side * ((x + dx) * cos + (y + dy) * sin) for dy, dx in offsets)
        spread = sum(np.exp(-(((bins[:, None] - at) / sd) ** 2) / 2) for at in s) / fine**2
        return spread * (spread > 1e-3) * side**2 * np.exp(-depth) / (sd * np.sqrt(2 * np.pi))

    return [sp.csr_array(np.vstack(list(map(view, heads)))) for heads in geometry.angles_deg]


def em_filter(matrices, counts, start, sigma, iterations):
    """For (22) of Qranfal and Byrne. Each frame has (H, Hᵀ), and counts with slices last."""
    s, frames = start, []
    for (H, transposed), z in zip(matrices, counts, strict=True):
        w = 1 / np.sqrt(np.maximum(z, 1))
        past, total, wz = s / sigma, transposed @ w + 1 / sigma, w * z
        for _ in range(iterations):
            s = (s * (transposed @ (wz / np.maximum(H @ s, 1e-20))) + past) / total
        frames.append(s)
    return np.array(frames)


def projected_kalman(matrices, counts, start, sigma, project):
    """Their (6)-(9) with A = I, kept symmetric. `project` gives the nearest non-negative state."""
    x, P, frames = start, np.zeros((len(start),) * 2, start.dtype), []
    for H, z in zip(matrices, counts, strict=True):
        P[np.diag_indices(len(x))] += sigma**2
        cross = H @ P
        root = np.linalg.inv(np.linalg.cholesky(cross @ H.T + np.diag(np.maximum(z, 1))))
        half = root @ cross
        P -= half.T @ half
        x = project(x + half.T @ (root @ (z - H @ x)), P)
        frames.append(x)
    return np.array(frames)
