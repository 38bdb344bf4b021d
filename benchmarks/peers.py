"""BlackJAX, NumPyro and nutpie on a `Target`, with the usual transforms. Each maker returns seed ↦ Run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import Run, timed
from benchmarks.targets import Target

Sampler = Callable[[int], Run]
NUM_WARMUP = 1000


def unconstrained(target: Target) -> tuple[Callable[[Any], Any], Callable[[Any], Any], jax.Array]:
    """The potential in unconstrained coordinates, the map back, and the start."""
    from numpyro.distributions import constraints, transforms

    supports = {"real": constraints.real, "positive": constraints.positive, "simplex": constraints.simplex}
    transform = transforms.biject_to(supports.get(target.support) or constraints.interval(*target.bounds))

    def potential(z: jax.Array) -> jax.Array:
        x = transform(z)
        return target.full_potential(x) - jnp.sum(transform.log_abs_det_jacobian(z, x))

    return potential, transform, transform.inv(jnp.asarray(target.start, jnp.float32))


def _dispersed(key: jax.Array, start: jax.Array, num_chains: int) -> jax.Array:
    return start + 0.01 * jax.random.normal(key, (num_chains, *start.shape))


def _runner(make_step: Callable[[Any], Any], num_chains: int, num_draws: int, transform: Any) -> Callable[..., Run]:
    """Scan vmapped chains on every device; time the second of two stretches."""
    num_devices = jax.device_count()
    per_device = num_chains // num_devices

    def chains(key: jax.Array, states: Any, parameters: Any) -> Any:
        step = make_step(parameters)

        def advance(states: Any, key: jax.Array) -> Any:
            moved = jax.vmap(step)(jax.random.split(key, per_device), states)
            return moved[0], (moved[0].position, moved[1].num_integration_steps)

        return jax.lax.scan(advance, states, jax.random.split(key, num_draws))

    on_devices = jax.pmap(chains, in_axes=(0, 0, None))

    def run(key: jax.Array, states: Any, parameters: Any) -> Run:
        keys = jax.random.split(key, (2, num_devices))
        states = jax.tree.map(lambda leaf: leaf.reshape(num_devices, per_device, *leaf.shape[1:]), states)
        states, _ = jax.block_until_ready(on_devices(keys[0], states, parameters))
        states = jax.tree.map(np.asarray, states)
        (_, (draws, steps)), seconds = timed(lambda: on_devices(keys[1], states, parameters))
        draws = np.asarray(draws).swapaxes(1, 2).reshape(num_chains, num_draws, -1)
        return Run(np.asarray(transform(draws)), seconds, float(np.sum(steps)))

    return run


def blackjax_nuts(target: Target, dense: bool) -> Sampler:
    """NUTS after window adaptation, on 32 vmapped chains. `numpyro_nuts` covers one chain on each core."""
    import blackjax

    potential, transform, start = unconstrained(target)

    def logdensity(z: jax.Array) -> jax.Array:
        return -potential(z)

    adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity, is_mass_matrix_diagonal=not dense)
    # A dense mass matrix needs more draws to be estimated well.
    adapt = jax.jit(lambda key: adaptation.run(key, start, num_steps=NUM_WARMUP * (2 if dense else 1))[0])
    run = _runner(lambda parameters: blackjax.nuts(logdensity, **parameters).step, 32, 200, transform)

    def sample(seed: int) -> Run:
        state, parameters = jax.tree.map(np.asarray, adapt(jax.random.key(1000 + seed)))
        return run(jax.random.key(seed), jax.tree.map(lambda leaf: np.stack([leaf] * 32), state), parameters)

    return sample


def blackjax_chees(target: Target, learning_rate: float) -> Sampler:
    """ChEES-HMC on 32 chains, with the diagonal mass matrix that it needs to mix on these targets."""
    import blackjax
    import optax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    potential, transform, start = unconstrained(target)
    functions = {}

    def logdensity(z: jax.Array) -> jax.Array:
        return -potential(z)

    @jax.jit
    def adapt(key: jax.Array) -> Any:
        options = {"mass_matrix_estimation": "diagonal", "adaptation_info_fn": get_filter_adapt_info_fn()}
        adaptation = blackjax.chees_adaptation(logdensity, 32, **options)
        optimizer = optax.adam(learning_rate, b1=0.0, b2=0.95)
        (states, parameters), _ = adaptation.run(key, _dispersed(key, start, 32), 0.01, optimizer, NUM_WARMUP)
        functions.update({name: value for name, value in parameters.items() if callable(value)})
        return states, {name: value for name, value in parameters.items() if not callable(value)}

    run = _runner(lambda parameters: blackjax.dhmc(logdensity, **parameters, **functions).step, 32, 500, transform)
    return lambda seed: run(jax.random.key(seed), *jax.tree.map(np.asarray, adapt(jax.random.key(1000 + seed))))


def blackjax_mclmc(target: Target, mean_steps: float) -> Sampler:
    """Adjusted microcanonical sampling (MAMS) on 32 chains, with a diagonal mass matrix. A step takes two gradients."""
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as mclmc

    potential, transform, start = unconstrained(target)
    random_steps = mclmc.make_random_trajectory_length_fn(True)
    # Its tuning puts no cap on a path, and at a kink may shrink the step without end.
    kernel = mclmc.build_kernel(lambda key, mean: jnp.minimum(random_steps(key, mean), 256))

    def logdensity(z: jax.Array) -> jax.Array:
        return -potential(z)

    @jax.jit
    def adapt(key: jax.Array) -> Any:
        state = mclmc.init(_dispersed(key, start, 1)[0], logdensity, jax.random.PRNGKey(0))
        options = {"frac_tune1": 0.4, "frac_tune2": 0.6, "num_windows": 3, "target_num_integration_steps": mean_steps}
        return blackjax.adjusted_mclmc_find_L_and_step_size(kernel, logdensity, 9000, state, key, 0.9, **options)[:2]

    def make_step(tuned: Any) -> Any:
        options = {"inverse_mass_matrix": tuned.inverse_mass_matrix, "integration_steps_params": (mean_steps,)}
        return lambda key, state: kernel(key, state, logdensity, tuned.step_size, **options)

    run = _runner(make_step, 32, 400, transform)

    def sample(seed: int) -> Run:
        # All chains draw the same lengths, so that none waits for another.
        state, tuned = jax.tree.map(np.asarray, adapt(jax.random.key(1000 + seed)))
        found = run(jax.random.key(seed), jax.tree.map(lambda leaf: np.stack([leaf] * 32), state), tuned)
        return found._replace(num_gradients=2 * found.num_gradients)

    return sample


def nutpie_model(target: Target) -> tuple[Any, Callable[[Any], Any]]:
    """A model that calls the compiled JAX gradient, and the map from its draws."""
    from nutpie.compiled_pyfunc import from_pyfunc

    potential, transform, start = unconstrained(target)
    value_and_grad = jax.jit(jax.value_and_grad(lambda z: -potential(z)))

    def logdensity(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_grad(z.astype(np.float32))
        return float(value), np.asarray(gradient, float)

    logdensity(np.asarray(start))
    outputs = [np.dtype(float)], [start.shape], ["z"]
    return from_pyfunc(start.size, lambda: logdensity, lambda *_: lambda z: {"z": z}, *outputs), transform


def nutpie_nuts(target: Target, is_low_rank: bool) -> Sampler:
    """One chain on each core. Its warm-up cannot be timed apart, so the time is split by the gradients."""

    def sample(seed: int) -> Run:
        import nutpie

        model, transform = nutpie_model(target)
        options = {"chains": jax.device_count(), "seed": seed, "progress_bar": False}
        options |= {"low_rank_modified_mass_matrix": is_low_rank}
        trace, seconds = timed(lambda: nutpie.sample(model, draws=500, **options))
        steps, warmup = (float(group["n_steps"].sum()) for group in (trace.sample_stats, trace.warmup_sample_stats))
        return Run(np.asarray(transform(np.asarray(trace.posterior["z"]))), seconds * steps / (steps + warmup), steps)

    return sample


def numpyro_nuts(target: Target, dense: bool) -> Sampler:
    """NumPyro's NUTS, with one chain on each core, in a loop that is compiled before it is timed."""
    from numpyro.infer.hmc import hmc

    potential, transform, start = unconstrained(target)
    init, step = hmc(potential, algo="NUTS")
    num_warmup, num_draws = NUM_WARMUP * (2 if dense else 1), 2000

    @jax.pmap
    def begin(key: jax.Array) -> Any:
        return init(_dispersed(key, start, 1)[0], num_warmup, dense_mass=dense, rng_key=key)

    @jax.pmap
    def advance(state: Any) -> Any:
        def one(state: Any, _: None) -> Any:
            state = step(state)
            return state, (state.z, state.num_steps)

        return jax.lax.scan(one, state, length=num_draws)

    def sample(seed: int) -> Run:
        state = begin(jax.random.split(jax.random.key(seed), jax.device_count()))
        for _ in range(-(-num_warmup // num_draws)):
            state = jax.block_until_ready(advance(state)[0])
        (_, (draws, steps)), seconds = timed(lambda: advance(state))
        return Run(np.asarray(transform(np.asarray(draws))), seconds, float(np.sum(steps)))

    return sample
