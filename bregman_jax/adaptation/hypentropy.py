"""Learning the hypentropy's β."""

import numpy as np

_RELATIVE_BETAS = 2.0 ** np.arange(-3, 4.5, 0.5)


def fit_beta(positions: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """For each coordinate, the β under which arsinh(x/β) is most nearly normal, by profile likelihood."""
    size = np.sqrt(np.mean(positions**2, axis=0))
    has_moved = positions.std(axis=0) > 0
    size = np.where(has_moved, size, 1)
    costs = [
        np.log(np.arcsinh(positions / beta).std(axis=0) + 1e-300) + np.log(np.hypot(positions, beta)).mean(axis=0)
        for beta in np.multiply.outer(_RELATIVE_BETAS, size)
    ]
    return np.where(has_moved, size * _RELATIVE_BETAS[np.argmin(costs, axis=0)], previous)
