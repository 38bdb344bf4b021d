"""The surrogate's likelihood, and the Gaussian of the coefficients given their variances.

The coefficients integrate out through a matrix with a row for each observation. A draw is the
solution of the regression with noise added to the prior's mean and to the response (Bhattacharya,
Chakraborty and Mallick, 2016), so it is a smooth function of the variances for a fixed `Noise`.

A few variances may be a million times what the data leave, and one such matrix would then lose all
digits of float32. So each coefficient is the sum of two parts. All have a *small* part, and the few
in the *slots* also have a large one, which gets a second factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import DTypeLike

from bregman_jax._core.inputs import Array
from bregman_jax._core.linalg import matmul, matvec
from bregman_jax._core.module import Module
from bregman_jax.horseshoe.prior import Linear


class Regression(Module):
    """The likelihood exp(−precision · ‖response − design · coefficients‖² / 2).

    Attributes:
        design: of shape (rank, predictors). It spans the rows of the user's own.
        log_precision: the logarithm of that factor.
        intercept_mean: that of the intercepts, given residuals of 0.
        intercept_gain: its derivative in the residuals.
        intercept_root: a root of their covariance given the residuals, for a precision of 1.
        intercept_whitener: its inverse.
    """

    design: Array
    response: Array
    log_precision: Linear
    intercept_mean: Array
    intercept_gain: Array
    intercept_root: Array
    intercept_whitener: Array

    def gram(self, variances: jax.Array) -> jax.Array:
        """The covariance of design · coefficients."""
        return matmul(self.design * variances[None], self.design.T)


class Variances(NamedTuple):
    """The prior variances of the coefficients' two parts.

    Attributes:
        slots: the indices of the predictors that have a large part.
    """

    small: jax.Array
    slots: jax.Array
    large: jax.Array

    @property
    def total(self) -> jax.Array:
        return self.small.at[self.slots].add(self.large)


class Noise(NamedTuple):
    """The standard normals that make a draw."""

    small: jax.Array
    large: jax.Array
    response: jax.Array
    intercepts: jax.Array


class Draw(NamedTuple):
    """Coefficients and intercepts, with the residuals response − design · coefficients."""

    coefficients: jax.Array
    intercepts: jax.Array
    residuals: jax.Array


class Factor(NamedTuple):
    """The two factorisations.

    Attributes:
        weight: the root of the likelihood's precision.
        root: the Cholesky factor of the weighted response's covariance, without the large parts.
        columns: the slots' columns of the design, times their large sds, and whitened by that.
        slot_root: the Cholesky factor of I + columnsᵀ columns.
        response: whitened likewise.
    """

    weight: jax.Array
    root: jax.Array
    columns: jax.Array
    slot_root: jax.Array
    response: jax.Array

    @classmethod
    def blank(cls, num_rows: int, num_slots: int, dtype: DTypeLike) -> "Factor":
        return cls(
            weight=jnp.zeros((), dtype),
            root=jnp.zeros((num_rows, num_rows), dtype),
            columns=jnp.zeros((num_rows, num_slots), dtype),
            slot_root=jnp.zeros((num_slots, num_slots), dtype),
            response=jnp.zeros(num_rows, dtype),
        )

    def slot_means(self, response: jax.Array, prior_means: jax.Array | float = 0.0) -> jax.Array:
        """The large parts over their sds that fit this whitened response best."""
        return cho_solve((self.slot_root, True), matmul(response, self.columns) + prior_means)

    def marginal_energy(self) -> jax.Array:
        """The negative logarithm of the likelihood's mean under the coefficients' prior."""
        means = self.slot_means(self.response)
        residuals = self.response - matmul(self.columns, means)
        diagonals = jnp.concatenate([jnp.diagonal(self.root), jnp.diagonal(self.slot_root)])
        return jnp.sum(jnp.log(diagonals)) + (jnp.sum(residuals**2) + jnp.sum(means**2)) / 2


def _root_beside_identity(gram: jax.Array) -> jax.Array:
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return jax.lax.linalg.cholesky(identity + gram, symmetrize_input=False)


class Gaussian(NamedTuple):
    """The surrogate's law of the coefficients and the intercepts, given all scales."""

    regression: Regression
    variances: Variances
    factor: Factor

    @classmethod
    def of(
        cls,
        regression: Regression,
        hyperparameters: jax.Array,
        variances: Variances,
        gram: jax.Array,
    ) -> "Gaussian":
        """Factorise, given the `gram` of the small variances."""
        weight = jnp.exp(regression.log_precision(hyperparameters) / 2)
        root = _root_beside_identity(weight**2 * gram)
        chosen = (
            jnp.asarray(regression.design)[:, variances.slots] * jnp.sqrt(variances.large)[None]
        )
        both = jnp.column_stack([chosen, regression.response])
        whitened = solve_triangular(root, weight * both, lower=True)
        columns = whitened[:, :-1]
        factor = Factor(
            weight=weight,
            root=root,
            columns=columns,
            slot_root=_root_beside_identity(matmul(columns.T, columns)),
            response=whitened[:, -1],
        )
        return cls(regression, variances, factor)

    def _intercept_means(self, residuals: jax.Array) -> jax.Array:
        return self.regression.intercept_mean + matmul(self.regression.intercept_gain, residuals)

    def draw(self, noise: Noise) -> Draw:
        regression, variances, factor = self
        from_prior = jnp.sqrt(variances.small) * noise.small
        shift = factor.weight * matvec(regression.design, from_prior) + noise.response
        response = factor.response - solve_triangular(factor.root, shift, lower=True)
        large = factor.slot_means(response, noise.large)
        unexplained = response - matmul(factor.columns, large)
        pull = solve_triangular(factor.root, unexplained, lower=True, trans="T")
        small = from_prior + variances.small * matmul(factor.weight * pull, regression.design)
        # These residuals are the ones intended. If rounding gave others, the true density notices.
        residuals = (pull + noise.response) / factor.weight
        spread = matmul(regression.intercept_root, noise.intercepts) / factor.weight
        return Draw(
            coefficients=small.at[variances.slots].add(jnp.sqrt(variances.large) * large),
            intercepts=self._intercept_means(residuals) + spread,
            residuals=residuals,
        )

    def rounding(self, drawn: Draw) -> jax.Array:
        """The energy of the difference between a draw's real residuals and the intended ones."""
        real = self.regression.response - matvec(self.regression.design, drawn.coefficients)
        return jnp.sum((self.factor.weight * (real - drawn.residuals)) ** 2) / 2

    def noise_of(
        self, coefficients: jax.Array, intercepts: jax.Array, fresh: Noise, drawn: Draw
    ) -> tuple[Noise, Draw]:
        """Draw the noise given the draw that it makes, from any `fresh` noise and its draw."""
        regression, variances, factor = self
        residuals = jnp.asarray(regression.response) - matvec(regression.design, coefficients)
        pull = (coefficients - drawn.coefficients) / variances.total
        spread = factor.weight * (intercepts - self._intercept_means(residuals))
        noise = Noise(
            small=fresh.small + jnp.sqrt(variances.small) * pull,
            large=fresh.large + jnp.sqrt(variances.large) * pull[variances.slots],
            response=fresh.response + factor.weight * (residuals - drawn.residuals),
            intercepts=matmul(regression.intercept_whitener, spread),
        )
        return noise, Draw(coefficients, intercepts, residuals)

    def log_update(self, noise: Noise, drawn: Draw) -> jax.Array:
        """The log density of a draw, less that of its coefficients under their prior."""
        weight = self.factor.weight
        squares = jnp.sum((weight * drawn.residuals) ** 2) + jnp.sum(noise.intercepts**2)
        return self.factor.marginal_energy() - squares / 2 + len(noise.intercepts) * jnp.log(weight)
