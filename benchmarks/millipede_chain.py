"""One chain of millipede's weighted tempered Gibbs sampler (Jankowiak, 2023), on one core.

    python millipede_chain.py DATA.npz SEED SECONDS OUT.npz

It is a script of its own, so that PyTorch and JAX do not share a process. It stores the weighted
sums of the conditional inclusion probabilities, for equal parts of the time after burn-in.
"""

import sys
import time

import numpy as np
import torch
from millipede import CountLikelihoodSampler, NormalLikelihoodSampler

_BURN_IN = 1000  # iterations, which is its default
_NUM_BATCHES = 10


def sampler_for(data: dict[str, np.ndarray]) -> NormalLikelihoodSampler | CountLikelihoodSampler:
    design = torch.from_numpy(data["design"]).double()
    response = torch.from_numpy(data["response"]).double()
    prior = {
        "S": float(data["share"]) * design.shape[1],
        "tau": float(data["slab"]) ** -2,
        "tau_intercept": float(data["intercept"]) ** -2,
        "verbose_constructor": False,
    }
    if data["is_logistic"]:
        return CountLikelihoodSampler(design, response, TC=torch.ones(len(response)), **prior)
    # A stored Gram matrix makes it no faster on these data.
    return NormalLikelihoodSampler(design, response, precompute_XX=False, **prior)


def main(data_file: str, seed: str, seconds: str, out: str) -> None:
    torch.set_num_threads(1)
    data = dict(np.load(data_file))
    began = time.perf_counter()
    chain = sampler_for(data).mcmc_chain(T_burnin=_BURN_IN, T=10**9, seed=int(seed))
    for _ in range(_BURN_IN):
        next(chain)
    warm = time.perf_counter()
    sums = np.zeros((_NUM_BATCHES, data["design"].shape[1]))
    weights = np.zeros(_NUM_BATCHES)
    for _, sample in chain:
        batch = int(_NUM_BATCHES * (time.perf_counter() - warm) / float(seconds))
        if batch >= _NUM_BATCHES:
            break
        sums[batch] += (sample.weight * sample.pip).numpy()
        weights[batch] += float(sample.weight)
    np.savez(out, sums=sums, weights=weights, warmup=warm - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
