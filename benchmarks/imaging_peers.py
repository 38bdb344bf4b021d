"""Peers' steps: MYULA with each TV prox at the fewest iterations that reach an accuracy, and deepinv's SK-ROCK.

This module needs no JAX, so the peers may live in an environment of their own.
"""

import importlib.util
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

ITERATIONS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
Prox = Callable[[Any], Any]


def prox_error(point: np.ndarray, exact: np.ndarray, x: np.ndarray) -> float:
    """The relative error of x − P(x), which is what moves the chain."""
    return float(np.linalg.norm(point - exact) / np.linalg.norm(x - exact))


def peers(shape: tuple[int, ...], threshold: float) -> Iterator[tuple[str, Any, Callable[[int], Prox]]]:
    """Each peer's name, its array library, and iterations ↦ a fresh prox."""
    if importlib.util.find_spec("pyproximal"):
        import pyproximal

        def with_pyproximal(count: int) -> Prox:
            operator = pyproximal.TV(shape, threshold, niter=count, rtol=0)
            return lambda x: operator.prox(x.ravel(), 1.0).reshape(shape).astype(np.float32)

        yield "NumPy with PyProximal", np, with_pyproximal
    if importlib.util.find_spec("deepinv"):
        import torch
        from deepinv.models import TVDenoiser

        # The default, tau=0.01, needs hundreds of iterations for this accuracy.
        for tau, rho in ((0.5, 1.5), (1.0, 1.5), (2.0, 1.5)):

            def with_deepinv(count: int, tau: float = tau, rho: float = rho) -> Prox:
                denoiser = TVDenoiser(tau=tau, rho=rho, n_it_max=count, crit=0)
                return lambda x: denoiser(x[None, None], threshold)[0, 0]

            yield f"deepinv (tau={tau}, rho={rho})", torch, with_deepinv


def measure(case: dict[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    from scipy import fft as scipy_fft

    smoothing, step_size, rng = float(case["smoothing"]), float(case["step_size"]), np.random.default_rng(0)
    shape = case["path"].shape[1:]
    for name, xp, make in peers(shape, smoothing * float(case["weight"])):
        path, transfer, offset = (xp.asarray(case[key]) for key in ("path", "filter", "offset"))
        fft = scipy_fft if xp is np else xp.fft
        for count in ITERATIONS:
            # Following a chain lets a peer that warm-starts benefit from it.
            prox = make(count)
            error = prox_error(np.asarray([prox(x) for x in path][-1]), case["exact"], case["path"][-1])
            if error <= case["accuracy"]:
                break
        else:
            continue
        x, times = path[-1], []
        for _ in range(30):
            began = time.perf_counter()
            noise = rng.standard_normal(shape, np.float32) if xp is np else xp.randn(shape)
            gradient = fft.irfft2(transfer * fft.rfft2(x)) - offset + (x - prox(x)) / smoothing
            x = x - step_size * gradient + (2 * step_size) ** 0.5 * noise
            times.append(time.perf_counter() - began)
        yield {"name": name, "iterations": count, "error": error, "milliseconds": 1e3 * float(np.median(times))}


def skrock_seconds(case: dict[str, np.ndarray]) -> float:
    """For each gradient of deepinv's SK-ROCK on one chain for each core, with one warm-started prox iteration."""
    import torch
    from deepinv import optim, physics
    from deepinv.models import TVDenoiser
    from deepinv.sampling import SKRockIterator

    y, smoothing = torch.asarray(case["observed"])[None, None].repeat(os.cpu_count() or 1, 1, 1, 1), case["smoothing"]
    kind, denoiser = str(case["kind"]), TVDenoiser(tau=1.0, rho=1.5, n_it_max=1, crit=0)
    fidelity = optim.L2(sigma=float(case["noise_variance"]) ** 0.5)
    if kind == "deblurring":
        operator = physics.BlurFFT(y.shape[1:], torch.full((1, 1, 5, 5), 1 / 25))
    elif kind == "inpainting":
        operator = physics.Inpainting(y.shape[1:], mask=torch.asarray(case["mask"], dtype=torch.float32)[None])
    else:
        operator, fidelity = physics.Denoising(), optim.PoissonLikelihood(gain=1.0, bkg=1.0, denormalize=False)

    class Envelope(optim.Prior):
        def grad(self, x: Any, *_: Any) -> Any:
            return (x - denoiser(x, float(smoothing * case["weight"]))) / float(smoothing)

    settings = {"step_size": float(smoothing), "alpha": 1.0, "inner_iter": 10, "eta": 0.05, "sigma": 1.0}
    step, state, times = SKRockIterator(settings), {"x": y}, []
    with torch.no_grad():
        for index in range(12):
            began = time.perf_counter()
            state = step(state, y, operator, fidelity, Envelope(), index)
            times.append(time.perf_counter() - began)
    return float(np.median(times)) / 10 / len(y)


if __name__ == "__main__":
    given = dict(np.load(sys.argv[1]))
    print(json.dumps(skrock_seconds(given) if "kind" in given else list(measure(given))))
