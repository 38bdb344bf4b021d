"""The cost of a BMUMLA step on the anisotropic Laplace target, in nanoseconds per coordinate.

python -m benchmarks.langevin
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import bregman_jax as bj
from benchmarks.measure import median_seconds, print_row

SMOOTHING, STEP, THIN = 1e-5, 5e-6, 100
Job = Callable[[], Any]


def parameters(size: int) -> tuple[np.ndarray, np.ndarray]:
    weight = np.linspace(1, 100, size, dtype=np.float32)
    return weight, 2 * np.sqrt(101 - weight)


def kernel(size: int) -> Any:
    weight, beta = parameters(size)
    prox = bj.BregmanProx(bj.penalties.L1(weight), SMOOTHING, bj.mirrors.Quadratic(weight / 2))
    return bj.bmumla(None, prox, bj.mirrors.Hypentropy(beta), STEP)


def printed_step(xp: Any, x: Any, noise: Any) -> Any:
    """The step as the paper prints it."""
    weight, beta = parameters(x.shape[-1])
    gradient = weight / 2 * (x - xp.sign(x) * xp.maximum(xp.abs(x) - 2 * SMOOTHING, 0)) / SMOOTHING
    return beta * xp.sinh(
        xp.arcsinh(x / beta) - STEP * gradient + (2 * STEP) ** 0.5 * (x * x + beta * beta) ** -0.25 * noise
    )


def with_runner(num_chains: int, size: int, num_draws: int) -> Job:
    options = {"num_chains": num_chains, "num_draws": num_draws, "thin": THIN}
    return lambda: bj.run(jax.random.key(0), kernel(size), np.zeros(size), **options).draws[:, -1]


def with_numpy(num_chains: int, size: int, num_draws: int) -> Job:
    def job() -> np.ndarray:
        rng, x = np.random.default_rng(0), np.zeros((num_chains, size), np.float32)
        for _ in range(num_draws * THIN):
            x = printed_step(np, x, rng.standard_normal(x.shape, np.float32))
        return x

    return job


def _on_devices(chain: Callable[[jax.Array], jax.Array], num_chains: int) -> Job:
    keys = jax.random.split(
        jax.random.key(0), (min(num_chains, jax.device_count()), max(num_chains // jax.device_count(), 1))
    )
    compiled = jax.pmap(jax.vmap(chain))
    return lambda: np.asarray(compiled(keys)).reshape(num_chains, -1)


def with_printed_formula(num_chains: int, size: int, num_draws: int) -> Job:
    def chain(key: jax.Array) -> jax.Array:
        def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            return printed_step(jnp, x, jax.random.normal(key, x.shape)), None

        return jax.lax.scan(step, jnp.zeros(size), jax.random.split(key, num_draws * THIN))[0]

    return _on_devices(chain, num_chains)


def without_noise(num_chains: int, size: int, num_draws: int) -> Job:
    """Our arithmetic with one fixed noise vector for each chain."""
    prox, mirror = kernel(size).prox, kernel(size).geometry.mirror

    def chain(key: jax.Array) -> jax.Array:
        noise = 1e-5 * jax.random.normal(key, (size,))

        def step(_: int, point: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x, y = point
            y = y - STEP * prox.envelope_grad(x) + mirror.hessian_sqrt_product(x, noise)
            return mirror.conjugate_grad(y), y

        return jax.lax.fori_loop(0, num_draws * THIN, step, (noise, noise))[0]

    return _on_devices(chain, num_chains)


def nanoseconds(make: Callable[[int, int, int], Job], num_chains: int, size: int = 100) -> tuple[float, np.ndarray]:
    num_draws = int(np.clip(4e5 // (num_chains * size), 4, 500))
    job, last = make(num_chains, size, num_draws), []
    seconds = median_seconds(lambda: last.append(job()))
    return 1e9 * seconds / (num_draws * THIN * num_chains * size), last[-1]


if __name__ == "__main__":
    print_row(["chains", "bj.run", "printed formula", "NumPy", "no noise", "our lead", "KS p-value"], is_header=True)
    for chains in (1, 64, 1024):
        times, ends = zip(
            *(nanoseconds(make, chains) for make in (with_runner, with_printed_formula, with_numpy, without_noise)),
            strict=True,
        )
        agreement = stats.ks_2samp(ends[0].ravel(), ends[1].ravel()).pvalue
        print_row([chains, *times, f"{times[1] / times[0]:.1f}×", agreement])
    print_row(["chains", "dimension", "bj.run"], is_header=True)
    for chains, dimension in ((64, 100), (64, 1000), (640, 100)):
        print_row([chains, dimension, nanoseconds(with_runner, chains, dimension)[0]])
