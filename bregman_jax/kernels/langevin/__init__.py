"""The paper's family of biased kernels."""
