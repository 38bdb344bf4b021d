"""A picture from scikit-image after a periodic 5×5 box blur and 40 dB of noise.

The camera is by Lav Varshney (CC0). The coins are from the Brooklyn Museum, with no known copyright restrictions.
"""

from typing import NamedTuple

import numpy as np

WEIGHT = 0.047  # of the total variation, for intensities from 0 to 255


class Problem(NamedTuple):
    truth: np.ndarray
    observed: np.ndarray
    noise_variance: float
    transfer: np.ndarray
    """The blur's real Fourier transform."""

    def gradient_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """∇f(x) = irfft2(filter · rfft2(x)) − offset."""
        offset = np.fft.irfft2(self.transfer * np.fft.rfft2(self.observed), self.observed.shape)
        return (self.transfer**2 / self.noise_variance).astype(np.float32), (offset / self.noise_variance).astype(
            np.float32
        )


def picture(name: str, size: int) -> np.ndarray:
    from skimage import data, transform

    return transform.resize(getattr(data, name)(), (size, size), preserve_range=True)


def blurred_picture(name: str = "camera", size: int = 256) -> Problem:
    truth = picture(name, size)
    kernel = np.roll(np.pad(np.full((5, 5), 1 / 25), (0, size - 5)), (-2, -2), axis=(0, 1))
    transfer = np.fft.rfft2(kernel).real
    blurred = np.fft.irfft2(transfer * np.fft.rfft2(truth), truth.shape)
    noise_variance = float(blurred.var() / 1e4)
    observed = blurred + np.sqrt(noise_variance) * np.random.default_rng(0).normal(size=truth.shape)
    return Problem(truth, observed.astype(np.float32), noise_variance, transfer)
