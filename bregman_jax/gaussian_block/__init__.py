"""A sampler for many unknowns that are nearly Gaussian, given a few hyperparameters.

Given thousands of coefficients, their scale is pinned to a few percent, so HMC moves it slowly.
This sampler fits a Gaussian to the coefficients, the *block*, and moves the hyperparameters with
the block whitened by it. A variance for each kink makes penalties Gaussian too. The true
density accepts every move, so a poor fit costs speed and never exactness.

In compiled code:
    kernel.py           one sweep
    density.py          the target as a function of the block and the hyperparameters
    kinks.py            penalties as sums of norms, and the draw of their variances
    proposals.py        steps and independent draws for the hyperparameters
    curvature.py        the Gaussian, from the Hessian and the factors of `metrics/factors`
Set-up, on the host:
    choice.py           whether to use the method, and whether HMC goes first
    setup.py            the coordinates, and the first kernel
    probing.py          products with the Hessian
    hyperparameters.py  which leaves those are
    shapes.py           the Hessian's shape, from `pattern.py` and `low_rank.py`
Warm-up:
    adaptation.py       the anchor and the steps; `running/drivers/block_warmup.py` runs it

`running/entry/block.py` takes a call through these steps, and hands it to HMC where they fail.
"""
