"""Samplers for densities exp(−f − g), where g is nonsmooth or a constraint."""

from bregman_jax import diagnostics, interop, mirrors, penalties, plot, theory
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.hmc import mirror_hmc
from bregman_jax.kernels.langevin import bmumla, hrlmc, myula, ula
from bregman_jax.kernels.mala import mirror_mala
from bregman_jax.kernels.potential import StochasticGradient, minibatch
from bregman_jax.kernels.skrock import skrock
from bregman_jax.kernels.split_langevin import bmmmla, mla
from bregman_jax.kernels.stability import estimate_lipschitz
from bregman_jax.kernels.status import Status
from bregman_jax.prox import BregmanProx, register_prox_rule
from bregman_jax.running.result import Result
from bregman_jax.running.run import run
from bregman_jax.running.sample import sample, warmup
from bregman_jax.running.weight import WeightEstimate, estimate_weight

__version__ = "0.1.0"

__all__ = [
    "BregmanProx",
    "Kernel",
    "Result",
    "Status",
    "StochasticGradient",
    "WeightEstimate",
    "bmmmla",
    "bmumla",
    "diagnostics",
    "estimate_lipschitz",
    "estimate_weight",
    "hrlmc",
    "interop",
    "minibatch",
    "mirror_hmc",
    "mirror_mala",
    "mirrors",
    "mla",
    "myula",
    "penalties",
    "plot",
    "register_prox_rule",
    "run",
    "sample",
    "skrock",
    "theory",
    "ula",
    "warmup",
]
