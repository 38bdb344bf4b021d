"""The drivers, which call the compiled loop until a run is over.

`traced.py` does so inside JAX, for calls under `jit` or `vmap`. `job.py` does so from the host, in
chunks. A job advances a `RunState`, and between chunks it reports (`monitor.py`), saves
(`saving.py`) and may stop (`goal.py`, `interrupts.py`). `tempering.py` tunes a ladder either way.

The samplers that take sweeps have their own drivers of warm-up, `block_warmup.py`,
`selection_warmup.py` and `horseshoe_warmup.py`. Each gives a `Warm`, from which a run goes on.
"""
