"""Everything that leans on the insides of JAX. When a new JAX breaks something, look here first.

`graphs.py` turns a jaxpr into a `Graph`, a flat list of operations that the other files read, run
or rewrite. Nothing tests JAX's version number. `tests/hard_inputs/test_future_jax.py` runs these
files under JAX's announced changes, and with single tricks broken. `tests/test_package.py` keeps
such code out of all other folders.

Tricks that keep results right
------------------------------

A function is known by its operations (`Graph.key`, `recording.py`).
    `jax.jit` knows a function by its identity. Without this, a function whose global or closure
    has changed would be sampled with the old values, and each new lambda would compile again.

Tracing past JAX's caches of traces (`caches.py`, `tracing.py`).
    JAX remembers the trace of a user's own `jit`, loop body or custom derivative, with the data
    that it held. We trace those within a new `jax.make_user_context`, which misses every cache.
    Without this, the data inside them would stay as they were at the first call.

Dropping JAX's 32-bit copies of NumPy arrays (`caches.py`).
    JAX reuses its copy of a float64 array for as long as any trace holds it. We call the callback
    of the weak reference by which JAX would forget it. Without this, an array that was edited in
    place would keep its old values.

Recording the derivative where a custom rule gives it (`recording.py`).
    Such a rule is Python code that a trace of the function does not show. Without this, a change in
    the rule's data would go unseen, and a rule that encloses traced values would fail when called.

Trying these tricks before trusting them (`abilities.py`).
    Once in a process, they are tried on tiny functions. If the operations are no longer recognised,
    every function is traced afresh and its derivative recorded, which only costs time. If edits are
    no longer seen, the user gets a warning. Without this, a new JAX could break them in silence.

Finding integers that wrapped at 32 bits (`integers.py`).
    A function with suspect constants is traced again in 64 bits. Without this, time stamps or large
    counts in a closure would silently become other numbers.

Running a float32 trace in float64 (`widening.py`).
    The check of rounding error compares the two. Without this, the steps that stay in float32 would
    round alike in both, and the check would pass. An operation that cannot be widened stays narrow.

Finding the link behind a probability (`probabilities.py`).
    Without this, a probit or logistic probability that rounds to 0 or 1 would give a likelihood of
    zero. One that is not recognised is used as it was written.

Finding which leaves of a user's state follow from the position (`queries.outline_and_dependence`).
    Without this, moving the chain of a user's kernel would either reset its counters and tuning, or
    keep the log density of the old position.

Tricks that let more functions run
----------------------------------

Looping where `vmap` fails (`queries.resists_vmap`).
    Without this, a function with a callback or a ragged product could have only one chain.

Reading which values differ between devices (`contexts.py`).
    `_core/loops.py` marks its carries accordingly. Without this, `shard_map` would refuse a loop
    whose carry starts out the same on all devices. If JAX does not tell, every value may differ.

Factorising batches of matrices in pieces (`factorisations.py`).
    Without this, large batches on several CPU devices would deadlock XLA's pool of threads.

Computing at once within a trace (`contexts.outside_any_trace`, `queries.encloses_traced_values`).
    Without this, a call under `jit` could neither try a user's own prox or mirror map, nor read the
    matrix of a linear constraint on a function.

Tricks that only save time or memory
------------------------------------

An operation that these do not recognise runs as it was traced.

A cheaper derivative of `logaddexp` (`logaddexp.py`).
    Without this, each gradient of a logistic regression would take a logarithm for each datum.

Arranging the products with a fixed matrix, and putting off the value (`gradients.py`).
    Without this, XLA's CPU code would copy the matrix within each product, and each step of a
    trajectory would compute a value that only the last step needs.

Cutting the locations and scales of a hierarchy out of a model (`hierarchies.py`).
    Without this, warm-up could not partly non-centre it, and chains would crawl in its funnels.

Counting a function's work (`flops.py`) and its intermediate arrays (`footprint.py`).
    The first decides the metric's form and the substeps. Timings would do so differently in each
    run, and so change the draws. Without the second, a batch of derived quantities could fill the
    memory, and a summary could take longer than the run.
"""
