"""Large models with unknown scales, as a user would write them in NumPyro.

The real data lie in a folder with `riboflavin.npz` (Bühlmann, Kalisch and Meier, 2014) and
`sp500.csv` (from the Python package `arch`). The ovarian data are posteriordb's.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def riboflavin(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The standardised expression of 4,088 genes in 71 strains, and the centred response."""
    stored = np.load(folder / "riboflavin.npz")
    genes = stored["X"].astype(float)
    response = stored["y"].astype(float)
    return (genes - genes.mean(axis=0)) / genes.std(axis=0), response - response.mean()


def ovarian(posteriordb: Path) -> tuple[np.ndarray, np.ndarray]:
    """The standardised expression of 1,536 genes in 54 samples, and their labels."""
    text = (posteriordb / "larger" / "gene_horseshoe.json").read_text(encoding="utf-8")
    data = json.loads(text)["data"]
    genes = np.array(data["x"])
    return (genes - genes.mean(axis=0)) / genes.std(axis=0), np.array(data["y"])


def _sp500(folder: Path, column: int) -> np.ndarray:
    return np.log(np.loadtxt(folder / "sp500.csv", delimiter=",", skiprows=1, usecols=column))


def log_volume(folder: Path) -> np.ndarray:
    """That of the first 2,000 days, centred."""
    logs = _sp500(folder, 2)[:2000]
    return logs - logs.mean()


def returns(folder: Path) -> np.ndarray:
    """The last 2,500 daily log returns in percent, centred."""
    percent = 100 * np.diff(_sp500(folder, 1))[-2500:]
    return percent - percent.mean()


def lasso(genes: np.ndarray, response: np.ndarray) -> None:
    scale = numpyro.sample("scale", dist.HalfNormal(0.1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    x = numpyro.sample("x", dist.Laplace(0.0, scale).expand([genes.shape[1]]))
    numpyro.sample("y", dist.Normal(mu + genes @ x, sigma), obs=response)


def horseshoe(genes: np.ndarray, response: np.ndarray) -> None:
    scale = numpyro.sample("scale", dist.HalfCauchy(0.001))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    local = numpyro.sample("local", dist.HalfCauchy(1.0).expand([genes.shape[1]]))
    x = numpyro.sample("x", dist.Normal(0.0, scale * local))
    numpyro.sample("y", dist.Normal(mu + genes @ x, sigma), obs=response)


def logistic_lasso(genes: np.ndarray, labels: np.ndarray, is_centred: bool = True) -> None:
    scale = numpyro.sample("scale", dist.HalfNormal(0.1))
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    if is_centred:
        x = numpyro.sample("x", dist.Laplace(0.0, scale).expand([genes.shape[1]]))
    else:
        x = scale * numpyro.sample("z", dist.Laplace().expand([genes.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=mu + genes @ x), obs=labels)


def trend(series: np.ndarray) -> None:
    scale = numpyro.sample("scale", dist.HalfNormal(0.01))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), series.shape))
    numpyro.sample("bends", dist.Laplace(0.0, scale), obs=jnp.diff(x, 2))
    numpyro.sample("y", dist.Normal(x, sigma), obs=series)


def volatility(series: np.ndarray, is_centred: bool = True) -> None:
    scale = numpyro.sample("scale", dist.Exponential(10.0))
    freedom = numpyro.sample("freedom", dist.Exponential(0.1))
    if is_centred:
        x = numpyro.sample("x", dist.GaussianRandomWalk(scale, len(series)))
    else:
        x = scale * jnp.cumsum(numpyro.sample("z", dist.Normal().expand([len(series)])))
    numpyro.sample("y", dist.StudentT(freedom, 0.0, jnp.exp(x)), obs=series)


def simulated_map(num_areas: int = 2000) -> tuple[np.ndarray, ...]:
    """The arguments of `bym2`: random areas in a square, and counts from that model."""
    from scipy.spatial import Delaunay

    rng = np.random.default_rng(0)
    centres = rng.random((num_areas, 2))
    triangles = Delaunay(centres).simplices
    sides = np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    edges = np.unique(np.sort(sides, axis=1), axis=0)
    # The triangulation joins far areas along the square's sides, which would share no border.
    lengths = np.linalg.norm(centres[edges[:, 0]] - centres[edges[:, 1]], axis=1)
    edges = edges[lengths < 3 / np.sqrt(num_areas)]

    laplacian = np.zeros((num_areas, num_areas))
    laplacian[edges[:, 0], edges[:, 1]] = laplacian[edges[:, 1], edges[:, 0]] = -1
    laplacian -= np.diag(laplacian.sum(axis=1))
    eigenvalues, waves = np.linalg.eigh(laplacian)
    root = waves[:, 1:] / np.sqrt(eigenvalues[1:])
    typical_variance = np.exp(np.log(np.sum(root**2, axis=1)).mean())
    smooth = root @ rng.standard_normal(num_areas - 1) / np.sqrt(typical_variance)
    effects = 0.5 * (np.sqrt(0.7) * smooth + np.sqrt(0.3) * rng.standard_normal(num_areas))
    covariate = rng.standard_normal(num_areas)
    expected = rng.gamma(4.0, 5.0, num_areas)
    counts = rng.poisson(expected * np.exp(0.2 * covariate + effects))
    return edges, typical_variance, covariate, expected, counts


def bym2(
    edges: np.ndarray,
    typical_variance: float,
    covariate: np.ndarray,
    expected: np.ndarray,
    counts: np.ndarray,
) -> None:
    size = len(counts)
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    share = numpyro.sample("share", dist.Beta(0.5, 0.5))
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 1.0))
    own = numpyro.sample("own", dist.Normal().expand([size]))
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (size,)))
    numpyro.factor("neighbours", -jnp.sum((x[edges[:, 0]] - x[edges[:, 1]]) ** 2) / 2)
    numpyro.sample("sum", dist.Normal(0.0, 0.001 * size), obs=x.sum())
    effects = scale * (jnp.sqrt(share / typical_variance) * x + jnp.sqrt(1 - share) * own)
    rate = expected * jnp.exp(mu + slope * covariate + effects)
    numpyro.sample("y", dist.Poisson(rate), obs=counts)


def load(name: str, folder: Path, posteriordb: Path | None = None) -> Callable[..., None]:
    """A model with its data."""
    if name == "lasso":
        return functools.partial(lasso, *riboflavin(folder))
    if name == "horseshoe":
        return functools.partial(horseshoe, *riboflavin(folder))
    if name == "trend":
        return functools.partial(trend, log_volume(folder))
    if name == "volatility":
        return functools.partial(volatility, returns(folder))
    if name == "logistic lasso":
        return functools.partial(logistic_lasso, *ovarian(posteriordb))
    return functools.partial(bym2, *simulated_map())


def in_pymc(name: str, folder: Path) -> Any:
    """The lasso, the trend or the volatility model in PyMC, for nutpie."""
    import pymc as pm

    with pm.Model() as model:
        if name == "lasso":
            genes, response = riboflavin(folder)
            x = pm.Laplace("x", 0, pm.HalfNormal("scale", 0.1), shape=genes.shape[1])
            mean = pm.Normal("mu", 0, 5) + genes @ x
            pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=response)
        elif name == "trend":
            series = log_volume(folder)
            x = pm.Flat("x", shape=len(series))
            bends = pm.Laplace.dist(0, pm.HalfNormal("scale", 0.01))
            pm.Potential("bends", pm.logp(bends, x[2:] - 2 * x[1:-1] + x[:-2]))
            pm.Normal("y", x, pm.HalfNormal("sigma", 1), observed=series)
        else:
            series = returns(folder)
            scale = pm.Exponential("scale", 10)
            first = pm.Normal.dist(0, scale)
            x = pm.GaussianRandomWalk("x", sigma=scale, init_dist=first, shape=len(series))
            freedom = pm.Exponential("freedom", 0.1)
            pm.StudentT("y", nu=freedom, sigma=pm.math.exp(x), observed=series)
    return model
