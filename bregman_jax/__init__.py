"""Samplers for densities exp(−f − g), where g is nonsmooth or a constraint."""

from bregman_jax import adaptation, diagnostics, interop, metrics, mirrors, penalties, plot, theory
from bregman_jax.estimators.evidence import Evidence, estimate_log_evidence
from bregman_jax.estimators.mode import Mode, find_mode
from bregman_jax.estimators.weight import WeightEstimate, estimate_weight
from bregman_jax.kernels.base import Kernel
from bregman_jax.kernels.bridge import Bridge
from bregman_jax.kernels.hamiltonian.hmc import mirror_hmc
from bregman_jax.kernels.langevin.euler import bmumla, hrlmc, myula, ula
from bregman_jax.kernels.langevin.kinetic import kinetic_langevin
from bregman_jax.kernels.langevin.lipschitz import estimate_lipschitz
from bregman_jax.kernels.langevin.skrock import skrock
from bregman_jax.kernels.langevin.split import bmmmla, mla
from bregman_jax.kernels.langevin.stochastic import StochasticGradient, minibatch
from bregman_jax.kernels.mala import mirror_mala
from bregman_jax.kernels.status import Status
from bregman_jax.kernels.wrappers.custom import Wrapper
from bregman_jax.kernels.wrappers.cycle import cycle
from bregman_jax.kernels.wrappers.repeat import repeat
from bregman_jax.prox import BregmanProx, register_prox_rule
from bregman_jax.running.entry.run import run
from bregman_jax.running.entry.sample import sample, warmup
from bregman_jax.running.results.result import Result

__version__ = "0.3.0"

__all__ = [
    "BregmanProx",
    "Bridge",
    "Evidence",
    "Kernel",
    "Mode",
    "Result",
    "Status",
    "StochasticGradient",
    "WeightEstimate",
    "Wrapper",
    "adaptation",
    "bmmmla",
    "bmumla",
    "cycle",
    "diagnostics",
    "estimate_lipschitz",
    "estimate_log_evidence",
    "estimate_weight",
    "find_mode",
    "hrlmc",
    "kinetic_langevin",
    "interop",
    "metrics",
    "minibatch",
    "mirror_hmc",
    "mirror_mala",
    "mirrors",
    "mla",
    "myula",
    "penalties",
    "plot",
    "register_prox_rule",
    "repeat",
    "run",
    "sample",
    "skrock",
    "theory",
    "ula",
    "warmup",
]
