"""The posteriors on which the exact sampler is compared with its peers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Target(NamedTuple):
    """exp(−potential − Σ weight·|x|) on a support, in terms that every library can use."""

    potential: Callable[[Any], Any] | None
    start: np.ndarray
    l1_weight: Any = None
    support: str = "real"
    """"real", "box", "positive" or "simplex"."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    composed: Any = None
    """A penalty of a function, on the real support. Peers get its value, and differentiate that."""

    def penalty(self) -> Any:
        from bregman_jax import penalties

        constraints = {"box": penalties.Box(*self.bounds), "positive": penalties.NonNegative()}
        constraint = (
            penalties.Simplex() if self.support == "simplex" else constraints.get(self.support)
        )
        constraint = constraint or self.composed
        if self.l1_weight is None:
            return constraint
        return (
            penalties.L1(self.l1_weight)
            if constraint is None
            else penalties.L1(self.l1_weight) + constraint
        )

    def full_potential(self, x: Any) -> Any:
        smooth = 0.0 if self.potential is None else self.potential(x)
        smooth += 0.0 if self.composed is None else self.composed(x)
        return smooth if self.l1_weight is None else smooth + jnp.sum(self.l1_weight * jnp.abs(x))


def logistic_potential(
    features: np.ndarray, labels: np.ndarray, ridge: float = 0.0
) -> Callable[[Any], Any]:
    features, labels = features.astype(np.float32), labels.astype(np.float32)

    def potential(weights: Any) -> Any:
        logits = features @ weights
        return jnp.sum(jnp.logaddexp(0, logits) - labels * logits) + ridge * jnp.sum(weights**2) / 2

    return potential


LOGISTIC_TRUTH = np.repeat(np.arange(10) / 10, 10)


def logistic() -> Target:
    """The paper's sparse logistic regression, n = 1000, d = 100."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1000, 100))
    labels = rng.random(1000) < 1 / (1 + np.exp(-features @ LOGISTIC_TRUTH))
    return Target(
        logistic_potential(features, labels, ridge=0.1),
        np.zeros(100),
        np.repeat(np.arange(10.0, 0, -1), 10),
    )


def cancer(standardise: bool = True) -> Target:
    """L1 logistic regression with weight 1 on scikit-learn's breast cancer data: 30 features and an
    intercept.
    """
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    if standardise:
        features = (features - features.mean(axis=0)) / features.std(axis=0)
    return Target(
        logistic_potential(np.column_stack([features, np.ones(len(labels))]), labels),
        np.zeros(31),
        1.0,
    )


def lasso() -> Target:
    """n = 50, d = 200, ten nonzero coefficients, unit noise, weight 10."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 200)).astype(np.float32)
    response = (design[:, :10] @ rng.choice([-1.0, 1.0], 10) + rng.normal(size=50)).astype(
        np.float32
    )
    return Target(lambda x: jnp.sum((design @ x - response) ** 2) / 2, np.zeros(200), 10.0)


def box() -> Target:
    """A Gaussian with correlations 0.9^|i − j|, d = 50, in [−1, 2] in every coordinate."""
    index = np.arange(50)
    precision = np.linalg.inv(0.9 ** np.abs(index[:, None] - index)).astype(np.float32)
    return Target(lambda x: x @ precision @ x / 2, np.zeros(50), support="box", bounds=(-1.0, 2.0))


def mixture() -> Target:
    """The weights of 50 known components over 200 categories, from 5,000 counts, under a flat
    Dirichlet prior.
    """
    rng = np.random.default_rng(0)
    components = rng.dirichlet(np.full(200, 0.3), size=50)
    counts = rng.multinomial(5000, rng.dirichlet(np.ones(50)) @ components).astype(np.float32)
    components = components.astype(np.float32)
    return Target(
        lambda w: -jnp.sum(counts * jnp.log(w @ components)), np.full(50, 0.02), support="simplex"
    )


def _standardised(features: np.ndarray) -> np.ndarray:
    columns = (features - features.mean(axis=0)) / features.std(axis=0)
    return np.column_stack([columns, np.ones(len(features))]).astype(np.float32)


def quantile() -> Target:
    """The 0.9 quantile of progression in scikit-learn's diabetes data: 442 rows, ten features and
    an intercept.
    """
    from sklearn.datasets import load_diabetes

    from bregman_jax.penalties import Pinball

    features, response = load_diabetes(return_X_y=True)
    design, response = _standardised(features), (response / response.std()).astype(np.float32)
    return Target(
        None, np.zeros(11), composed=Pinball(0.9, 8.0).of(lambda w: response - design @ w)
    )


def median() -> Target:
    """Median regression with 1,000 rows, 30 correlated columns and heavy-tailed noise."""
    from bregman_jax.penalties import L1

    rng = np.random.default_rng(0)
    design = (rng.normal(size=(1000, 30)) + 0.5 * rng.normal(size=(1000, 1))).astype(np.float32)
    response = (design @ rng.normal(size=30) + rng.standard_t(3, 1000)).astype(np.float32)
    return Target(None, np.zeros(30), composed=L1(1.0).of(lambda w: response - design @ w))


def nile_flows() -> np.ndarray:
    """The yearly flow at Aswan from 1871 to 1970, from statsmodels, centred and in units of its
    noise.
    """
    from statsmodels.datasets import nile

    flows = nile.load_pandas().data["volume"].to_numpy()
    return ((flows - flows.mean()) / 125).astype(np.float32)


def fused() -> Target:
    """The fused lasso on the Nile's flows: weight 0.5 on the levels, and 5 on their differences."""
    from bregman_jax.penalties import L1

    flows = nile_flows()
    return Target(
        lambda x: jnp.sum((x - flows) ** 2) / 2, np.zeros(100), 0.5, composed=L1(5.0).of(jnp.diff)
    )


TARGETS: dict[str, Callable[[], Target]] = {
    "L1 logistic, d = 100": logistic,
    "breast cancer, d = 31": cancer,
    "lasso, d = 200": lasso,
    "fused lasso, d = 100": fused,
    "quantile, d = 11": quantile,
    "median, d = 30": median,
    "box, d = 50": box,
    "simplex, d = 50": mixture,
}
