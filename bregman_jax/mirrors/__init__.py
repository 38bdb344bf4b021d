"""Mirror maps: the geometry in which a kernel moves or an envelope smooths."""

from bregman_jax.mirrors.barriers import BallBarrier, BoxBarrier, Burg
from bregman_jax.mirrors.base import MirrorMap
from bregman_jax.mirrors.box_entropy import BoxEntropy
from bregman_jax.mirrors.entropy import Entropy, SimplexEntropy
from bregman_jax.mirrors.exponential import Exponential
from bregman_jax.mirrors.fourier import FourierQuadratic
from bregman_jax.mirrors.from_function import FromFunction
from bregman_jax.mirrors.hessians import Hessian
from bregman_jax.mirrors.hypentropy import Hypentropy
from bregman_jax.mirrors.polytope_barrier import PolytopeBarrier
from bregman_jax.mirrors.quadratic import DenseQuadratic, Euclidean, Quadratic
from bregman_jax.mirrors.separable import SeparableMirrorMap

__all__ = [
    "BallBarrier",
    "BoxBarrier",
    "BoxEntropy",
    "Burg",
    "DenseQuadratic",
    "Entropy",
    "Euclidean",
    "Exponential",
    "FourierQuadratic",
    "FromFunction",
    "Hessian",
    "Hypentropy",
    "MirrorMap",
    "PolytopeBarrier",
    "Quadratic",
    "SeparableMirrorMap",
    "SimplexEntropy",
]
