"""Break a copy of the package in ways that give plausible wrong samples, and check that the tests
notice.

python -m benchmarks.mutations [part of a name ...]
"""

import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from bregman_jax._core.memory import num_cores

ROOT = Path(__file__).parents[1]
_PATIENCE = 150  # seconds; broken code can mix so slowly that a test hardly ends


class Mutation(NamedTuple):
    name: str
    file: str
    old: str
    new: str
    tests: str
    """Where to look, as arguments of pytest."""


MUTATIONS = [
    Mutation(
        "dropped Jacobian term",
        "kernels/metropolis.py",
        " + (new.log_det - old.log_det)",
        "",
        "tests/kernels/test_exact.py -k hmc-Entropy",
    ),
    Mutation(
        "accepting on the value of f one step before the end",
        "kernels/hamiltonian/leapfrog.py",
        "index == num_steps - 1",
        "index == num_steps - 2",
        "tests/kernels/test_exact.py -k hmc-Euclidean",
    ),
    Mutation(
        "swapped slopes of logaddexp",
        "_core/internals/logaddexp.py",
        "0, a - b)",
        "0, b - a)",
        "tests/kernels/test_gradient.py -k logistic",
    ),
    Mutation(
        "logaddexp forgets how vmap lined up its operands",
        "_core/internals/logaddexp.py",
        "(*_origin(operation), *steps)",
        "(*_origin(operation),)",
        "tests/kernels/test_gradient.py -k rows",
    ),
    Mutation(
        "discrete: a loop's states are drawn without their future",
        "interop/numpyro/elimination.py",
        "_received(loop, axes, message), outer)",
        "_received(loop, axes, 0 * message), outer)",
        "tests/interop/test_numpyro_enumeration.py -k two_chains",
    ),
    Mutation(
        "discrete: a uniform site is enumerated from 0",
        "interop/numpyro/call.py",
        ' + message.pop("lowest")',
        ' + 0 * message.pop("lowest")',
        "tests/interop/test_numpyro_enumeration.py -k nested_plates",
    ),
    Mutation(
        "discrete: entries that a sum joins count as independent",
        "interop/pymc/groups.py",
        "self._tie(owners, joined)",
        "pass",
        "tests/interop/test_pymc_groups.py -k running_total",
    ),
    Mutation(
        "swapped proposal density",
        "kernels/mala.py",
        "self._proposal_energy(proposed, backward_noise, step_size)",
        "self._proposal_energy(state, backward_noise, step_size)",
        "tests/kernels/test_exact.py -k mala-Hypentropy",
    ),
    Mutation(
        "accepting against the envelope",
        "targets/envelope.py",
        "self.prox.penalty_value(",
        "self.prox.envelope(",
        "tests/kernels/test_exact.py -k hmc-Euclidean",
    ),
    Mutation(
        "a full kick at the end of the leapfrog",
        "kernels/hamiltonian/leapfrog.py",
        "dynamics.kicked(end, kick_time / 2)",
        "dynamics.kicked(end, kick_time)",
        "tests/kernels/test_exact.py -k hmc-Euclidean",
    ),
    Mutation(
        "a substep that uses the stale gradient of f",
        "kernels/hamiltonian/leapfrog.py",
        "self._with_weighted_force(target, path, 0)",
        "self._with_weighted_force(target, path, 1)",
        "tests/kernels/test_exact.py -k substeps",
    ),
    Mutation(
        "one key for every leaf",
        "kernels/noise.py",
        "first_stream + index",
        "first_stream",
        "tests/kernels/test_noise.py -k runner",
    ),
    Mutation(
        "the acceptance draw reuses the noise's key",
        "kernels/noise.py",
        "_UNIFORM_STREAM = np.uint32(0x80000002)",
        "_UNIFORM_STREAM = np.uint32(0x80000003)",
        "tests/kernels/test_noise.py -k uniform",
    ),
    Mutation(
        "noise 2% too small",
        "kernels/langevin/euler.py",
        "jnp.sqrt(2 * step_size)",
        "jnp.sqrt(1.92 * step_size)",
        "tests/kernels/test_biased.py -k euler",
    ),
    Mutation(
        "N + 1 inner steps",
        "kernels/langevin/split.py",
        "fori_loop(self.num_inner_steps,",
        "fori_loop(self.num_inner_steps + 1,",
        "tests/kernels/test_biased.py -k split",
    ),
    Mutation(
        "a continued run replays its noise",
        "running/arguments/start.py",
        "first_step = state.count.max()",
        "first_step = 0",
        "tests/running/test_run.py -k continuing",
    ),
    Mutation(
        "reflection that ignores the metric",
        "kernels/hamiltonian/facet_table.py",
        "metric.whiten(wall.padded(normal, size))",
        "wall.padded(normal, size)",
        "tests/kernels/test_reflection.py -k facets",
    ),
    Mutation(
        "a bounce that forgets when it came",
        "kernels/hamiltonian/reflection.py",
        "impulse * elapsed",
        "impulse * rally.elapsed",
        "tests/kernels/test_reflection.py -k facets",
    ),
    Mutation(
        "a ball that is noticed one bounce late",
        "kernels/hamiltonian/reflection.py",
        "sphere.holds(seen.after(time))",
        "sphere.holds(seen.after(0 * time))",
        "tests/kernels/test_reflection.py -k flight",
    ),
    Mutation(
        "a retried path that is not tried backwards",
        "kernels/wrappers/step_size_retry.py",
        "is_allowed=found.is_reversible",
        "is_allowed=True",
        "tests/adaptation/test_varying_curvature.py -k invariant",
    ),
    Mutation(
        "a move along a funnel without its Jacobian",
        "kernels/wrappers/scale_move.py",
        "-time * self.funnel.rate.sum()",
        "0 * time",
        "tests/adaptation/test_varying_curvature.py -k invariant",
    ),
    Mutation(
        "a box's Jacobian forgets the upper bound",
        "mirrors/_soft_box.py",
        "jnp.log((1 + below) * (1 + above))",
        "jnp.log(1 + below)",
        "tests/kernels/test_exact.py -k hmc-SoftBox",
    ),
    Mutation(
        "the right exponential prox uses the paper's threshold",
        "prox/l1_rules.py",
        "jnp.where(m > 1, beats_zero, x > m)",
        "x > m",
        "tests/prox/test_separable.py -k definition and L1-Exponential-right",
    ),
    Mutation(
        "a composition that counts twice when accepting",
        "prox/bregman_prox.py",
        "jnp.full(output.size, 0.5, output.dtype)",
        "jnp.full(output.size, 1.0, output.dtype)",
        "tests/adaptation/test_compositions.py",
    ),
    Mutation(
        "a path that may end beyond a curved wall",
        "targets/target.py",
        "for each in self.envelopes + self.curved_walls)",
        "for each in self.envelopes)",
        "tests/adaptation/test_compositions.py",
    ),
    Mutation(
        "a polytope's opposite facet is forgotten by the bounce",
        "kernels/hamiltonian/facet_table.py",
        "slack, width - slack)",
        "slack, 2 * width - slack)",
        "tests/kernels/test_reflection.py -k flight",
    ),
    Mutation(
        "a Fourier metric whose two halves are not transposes",
        "metrics/base.py",
        "is_transposed != self.is_scaled_first",
        "is_transposed or self.is_scaled_first",
        "tests/adaptation/test_images.py -k transpose",
    ),
    Mutation(
        "a Fourier mirror map that is not symmetric",
        "mirrors/fourier.py",
        "(spectrum + opposite) / 2",
        "spectrum",
        "tests/adaptation/test_images.py -k circulant",
    ),
    Mutation(
        "an unadjusted path that drops the old momentum",
        "kernels/hamiltonian/unadjusted.py",
        "(old + momentum) / 2",
        "momentum",
        "tests/adaptation/test_unadjusted.py -k unbiased",
    ),
    Mutation(
        "under vmap, a member that has finished warm-up goes on with the others",
        "running/drivers/traced.py",
        "select(is_warming | ~is_any_warming, after.carry.state, started)",
        "after.carry.state",
        "tests/running/test_traced.py -k depend",
    ),
    Mutation(
        "under vmap, one member's branch is taken by all",
        "_core/loops.py",
        "jnp.where(flag, new, old)",
        "new",
        "tests/running/test_traced.py -k depend",
    ),
    Mutation(
        "after a Gibbs draw, f and its gradient are stale",
        "kernels/wrappers/gibbs.py",
        "state_at(core.target, position, state.dual, state.count)",
        "state._replace(position=position)",
        "tests/adaptation/test_gibbs.py -k invariant",
    ),
    Mutation(
        "the steps of a repeat share their noise",
        "kernels/wrappers/repeat.py",
        "sub_key(key, index)",
        "key",
        "tests/kernels/test_composing.py",
    ),
    Mutation(
        "in a cycle, a kernel keeps the density of its last position",
        "kernels/wrappers/cycle.py",
        "kernel.advance(step_key, fresh)",
        "kernel.advance(step_key, stale)",
        "tests/kernels/test_composing.py",
    ),
    Mutation(
        "non-centred coordinates without their Jacobian",
        "targets/non_centring.py",
        "self.inner.log_det(x, y) - log_det",
        "self.inner.log_det(x, y)",
        "tests/adaptation/test_hierarchies.py -k either_form",
    ),
    Mutation(
        "a wide mode is given up for its low density",
        "adaptation/resampling.py",
        "xp.minimum(log_mass.lower[best] - log_mass.upper, level - level[best])",
        "level - level[best]",
        "tests/hard_inputs/test_warmup.py -k negligible",
    ),
    Mutation(
        "a chain that cannot move is judged by where it stands",
        "adaptation/resampling.py",
        "xp.where(_is_stuck(recent), by_its_slope, 0)",
        "0 * by_its_slope",
        "tests/hard_inputs/test_modes.py -k side",
    ),
    Mutation(
        "tempering takes a spike for the mode around it",
        "adaptation/mixture.py",
        "_LEVEL_GAP = 2.0",
        "_LEVEL_GAP = 1e9",
        "tests/hard_inputs/test_modes.py -k tells_a_spike and 20",
    ),
    Mutation(
        "an entry that never changes passes",
        "diagnostics/movement.py",
        "_FEWEST_CHANGES = 0.5",
        "_FEWEST_CHANGES = 0.0",
        "tests/hard_inputs/test_health.py -k indicators",
    ),
    Mutation(
        "warm-up: no momentum clipping",
        "adaptation/far_starts.py",
        "FIRST_MOMENTUM_LIMIT = 1.0",
        "FIRST_MOMENTUM_LIMIT = 1e9",
        "tests/hard_inputs/test_warmup.py -k early",
    ),
    Mutation(
        "target_ess is met by the best coordinate",
        "running/streaming/stopping.py",
        "if ess[worst] < target:",
        "if ess.max() < target:",
        "tests/running/test_target_ess.py -k slowest",
    ),
    Mutation(
        "rungs swap the wrong way round",
        "kernels/wrappers/temper.py",
        "weight_steps = jnp.diff(self.weights)",
        "weight_steps = -jnp.diff(self.weights)",
        "tests/running/test_tempering.py -k unequal",
    ),
    Mutation(
        "a rung takes a mode's metric without paying for the choice",
        "kernels/wrappers/temper.py",
        " - mixture.log_shares(point, power)[mode]",
        "",
        "tests/running/test_tempering.py -k overlap",
    ),
    Mutation(
        "the ladder's end ignores the modes' weights",
        "kernels/wrappers/temper.py",
        "jax.nn.log_softmax(mixture.log_weights)",
        "jnp.zeros_like(mixture.log_weights)",
        "tests/running/test_tempering.py -k unequal",
    ),
    Mutation(
        "the evidence forgets the reference's mass beyond the walls",
        "estimators/evidence.py",
        "value + log_mass + ",
        "value + ",
        "tests/estimators/test_evidence.py -k stochastic",
    ),
    Mutation(
        "the evidence's error is half of what it should be",
        "estimators/evidence.py",
        "_NUM_CHAINS / (_NUM_CHAINS - 1)",
        "0.25",
        "tests/estimators/test_evidence.py -k bennett",
    ),
    Mutation(
        "annealing counts the work after each move",
        "estimators/annealing.py",
        "states, betas[1:], log_steps",
        "states, betas[:-1], log_steps",
        "tests/estimators/test_evidence.py -k lasso",
    ),
    Mutation(
        "warm-up: the spread of the starts is ignored",
        "adaptation/starts.py",
        "xp.where(is_drawn & is_known, spread, beginning.speed)",
        "beginning.speed",
        "tests/adaptation/test_worth.py -k first_units",
    ),
    Mutation(
        "warm-up: no limit on a drift",
        "adaptation/far_starts.py",
        "_DRIFT_LIMIT = 8.0",
        "_DRIFT_LIMIT = np.inf",
        "tests/adaptation/test_worth.py -k unstable",
    ),
    Mutation(
        "warm-up: no greedy acceptance",
        "adaptation/far_starts.py",
        "schedule.will_refit(stage), _rare_drop(size)",
        "False, _rare_drop(size)",
        "tests/adaptation/test_worth.py -k far_unadjusted",
    ),
    Mutation(
        "warm-up: no lifts",
        "adaptation/far_starts.py",
        "span.put(positions, x + moves)",
        "span.put(positions, x)",
        "tests/adaptation/test_worth.py -k lifted",
    ),
    Mutation(
        "warm-up: no resampling",
        "adaptation/far_starts.py",
        "schedule.may_resample(stage), sources",
        "False, sources",
        "tests/hard_inputs/test_warmup.py -k negligible",
    ),
    Mutation(
        "warm-up: chains that are given up shape the metric",
        "adaptation/far_starts.py",
        "cond(is_replaced.any(), replaced, recent)",
        "recent",
        "tests/adaptation/test_worth.py -k given_up",
    ),
    Mutation(
        "warm-up: a trial that lost chains is believed",
        "adaptation/far_starts.py",
        "has_lost_chains & design.schedule.is_automatic",
        "False",
        "tests/adaptation/test_worth.py -k given_up",
    ),
    Mutation(
        "warm-up: no waiting while V falls",
        "adaptation/far_starts.py",
        "xp.minimum(relative_fall, schedule.BACK_TO_SETTLING)",
        "0 * relative_fall",
        "tests/adaptation/test_worth.py -k first_phase",
    ),
    Mutation(
        "warm-up: no stage is skipped",
        "adaptation/schedule.py",
        "following = _skipping(progress.stage, following, change, gain)",
        "pass",
        "tests/adaptation/test_worth.py -k skipped",
    ),
    Mutation(
        "warm-up: no stage is repeated",
        "adaptation/schedule.py",
        "_MAX_REPEATS = 40",
        "_MAX_REPEATS = 0",
        "tests/adaptation/test_worth.py -k repeated",
    ),
    Mutation(
        "warm-up: mirror maps are not learnt",
        "adaptation/geometry.py",
        "tuning, draws = _refit_maps(design, old, old_draws)",
        "tuning, draws = old, old_draws",
        "tests/adaptation/test_unconstrained.py -k beta_is_learnt",
    ),
    Mutation(
        "warm-up: non-centring is not learnt",
        "adaptation/geometry.py",
        "schedule.refits_non_centring(tuning.stage),",
        "np.False_,",
        "tests/adaptation/test_hierarchies.py -k either_form and strong",
    ),
    Mutation(
        "warm-up: the metric spans the modes",
        "adaptation/geometry.py",
        "xp.where(is_split, means, 0)",
        "0 * means",
        "tests/hard_inputs/test_warmup.py -k real_mass",
    ),
    Mutation(
        "warm-up: no correlations",
        "adaptation/geometry.py",
        "schedule.may_correlate(stage) | (rows.shape[2] <= SMALL_SIZE)",
        "np.False_",
        "tests/adaptation/test_unconstrained.py -k given_form and dense",
    ),
    Mutation(
        "warm-up: coordinates keep their first smoothing",
        "adaptation/geometry.py",
        "smoothing.update(tuning.speed, draws.positions, rates)",
        "tuning.speed",
        "tests/adaptation/test_worth.py -k kinks_of_a_coordinate",
    ),
    Mutation(
        "warm-up: outputs keep their first smoothing",
        "adaptation/geometry.py",
        "output_speeds=new.outputs",
        "output_speeds=old.outputs",
        "tests/adaptation/test_worth.py -k kinks_of_a_function",
    ),
    Mutation(
        "warm-up: no funnel is looked for",
        "adaptation/funnel.py",
        "_SLOW_TIME = 6.0",
        "_SLOW_TIME = np.inf",
        "tests/adaptation/test_worth.py -k funnel",
    ),
    Mutation(
        "warm-up: the step ignores a new metric",
        "adaptation/paths.py",
        "step_size.final(old.adaptation.step) * factor",
        "step_size.final(old.adaptation.step)",
        "tests/adaptation/test_worth.py -k far_between_walls",
    ),
    Mutation(
        "warm-up: the trial's length is ignored",
        "adaptation/paths.py",
        "length = trial.length",
        "length = adaptation.length",
        "tests/adaptation/test_worth.py -k polytope",
    ),
    Mutation(
        "warm-up: kicks are not scaled",
        "adaptation/tuned.py",
        "_CURVATURE_SHARE = 0.6",
        "_CURVATURE_SHARE = 0.0",
        "tests/adaptation/test_worth.py -k scaled_kicks",
    ),
    Mutation(
        "warm-up: no substeps",
        "adaptation/design.py",
        "if not has_kinks or",
        "if True or",
        "tests/adaptation/test_unconstrained.py -k costly",
    ),
    Mutation(
        "warm-up: no retries",
        "adaptation/failed_paths.py",
        "retries.credit < 0, 0, MAX_REFINEMENTS",
        "retries.credit < 0, 0, 0",
        "tests/running/test_deferred_retries.py -k always",
    ),
    Mutation(
        "warm-up: futile retries go on",
        "adaptation/failed_paths.py",
        "_FUTILITY = 3.0",
        "_FUTILITY = 0.0",
        "tests/adaptation/test_worth.py -k nan",
    ),
    Mutation(
        "warm-up: frequent retries leave the length alone",
        "adaptation/paths.py",
        "_length_given_retries(length, long_path, are_frequent)",
        "length",
        "tests/adaptation/test_worth.py -k frequent",
    ),
    Mutation(
        "warm-up: one transition for each draw",
        "adaptation/failed_paths.py",
        "_MAX_TRANSITIONS = 16",
        "_MAX_TRANSITIONS = 1",
        "tests/adaptation/test_worth.py -k frequent",
    ),
    Mutation(
        "warm-up: jumps are not noticed",
        "adaptation/failed_paths.py",
        "xp.maximum(state.kind, found)",
        "state.kind",
        "tests/adaptation/test_worth.py -k jump",
    ),
    Mutation(
        "warm-up: no floor under the step",
        "adaptation/failed_paths.py",
        "floor=xp.where(is_known, floor, 0)",
        "floor=0 * floor",
        "tests/adaptation/test_worth.py -k jump",
    ),
    Mutation(
        "warm-up: a plain target compiles retries",
        "running/drivers/chains.py",
        "self.has_retries = False",
        "self.has_retries = True",
        "tests/running/test_deferred_retries.py -k compiles",
    ),
    Mutation(
        "warm-up: retries are never brought in",
        "kernels/wrappers/step_size_retry.py",
        "(self.max_refinements > 0)",
        "False",
        "tests/running/test_deferred_retries.py -k always",
    ),
    Mutation(
        "block: no determinant of the whitening",
        "gaussian_block/kernel.py",
        "jnp.where(is_cautious, 0, gaussian.factor.log_determinant())",
        "0 * gaussian.factor.log_determinant()",
        "tests/gaussian_block/test_exactness.py -k kalman",
    ),
    Mutation(
        "block: no Jacobian of the hyperparameters",
        "gaussian_block/density.py",
        " + self._log_jacobian",
        "",
        "tests/gaussian_block/test_exactness.py -k without_data",
    ),
    Mutation(
        "block: independent draws are taken for symmetric",
        "gaussian_block/kernel.py",
        " - log_ratio",
        "",
        "tests/gaussian_block/test_exactness.py -k kalman",
    ),
    Mutation(
        "block: no kinetic energy",
        "gaussian_block/kernel.py",
        "jnp.sum(last.momentum**2 - first.momentum**2) / 2",
        "0 * start_energy",
        "tests/gaussian_block/test_exactness.py -k kalman",
    ),
    Mutation(
        "block: the anchor follows the chain",
        "gaussian_block/kernel.py",
        "jnp.where(self.is_approaching, start.block, self.anchor)",
        "start.block",
        "tests/gaussian_block/test_exactness.py -k quadrature",
    ),
    Mutation(
        "block: the wrong root for a variance",
        "gaussian_block/kinks.py",
        "(larger + norms) <= larger",
        "(larger + norms) <= norms",
        "tests/gaussian_block/test_exactness.py -k inverse_gaussian",
    ),
    Mutation(
        "block: a pinball's tilt is lost",
        "gaussian_block/kinks.py",
        "(left + right) / 2 * x",
        "0 * x",
        "tests/gaussian_block/test_exactness.py -k without_data",
    ),
    Mutation(
        "block: the low-rank part has no determinant",
        "metrics/factors/updated.py",
        " - jnp.sum(jnp.log(jnp.diagonal(self.root)))",
        "",
        "tests/adaptation/test_calibration.py -k block and lasso",
    ),
    Mutation(
        "block: a band's determinant lacks the separators",
        "metrics/factors/banded.py",
        " - self.separators.log_determinant()",
        "",
        "tests/gaussian_block/test_factors.py -k root and tridiagonal",
    ),
    Mutation(
        "block: a band's segments count too little in its determinant",
        "metrics/factors/banded.py",
        "jnp.sum(jnp.log(self.columns[:, 0]))",
        "0.7 * jnp.sum(jnp.log(self.columns[:, 0]))",
        "tests/adaptation/test_calibration.py -k block and series",
    ),
    Mutation(
        "block: the walk steps up more often than down",
        "gaussian_block/proposals.py",
        "for_sign < 0.5, -lengths",
        "for_sign < 0.3, -lengths",
        "tests/gaussian_block/test_exactness.py -k kalman",
    ),
    Mutation(
        "block: a path that cannot be reversed",
        "gaussian_block/kernel.py",
        "halfway = phase.rotated(step / 2)",
        "halfway = phase.rotated(step / 3)",
        "tests/gaussian_block/test_exactness.py -k quadrature and False",
    ),
    Mutation(
        "selection: no weight for the way down",
        "selection/flips.py",
        "self.reluctance * (total + 1) / total",
        "self.reluctance",
        "tests/selection/test_exactness.py -k each_move and damped",
    ),
    Mutation(
        "selection: every flip is accepted",
        "selection/flips.py",
        "acceptance_rate(backward - forward - rise)",
        "acceptance_rate(0 * (backward - forward - rise))",
        "tests/selection/test_exactness.py -k each_move and damped",
    ),
    Mutation(
        "selection: a flip's ratio lacks the way back",
        "selection/flips.py",
        "backward - forward - rise",
        "-forward - rise",
        "tests/selection/test_exactness.py -k each_move and damped",
    ),
    Mutation(
        "selection: a flip's ratio lacks the prior",
        "selection/flips.py",
        " + conditional.prior_rise(x, new_x)",
        "",
        "tests/adaptation/test_calibration.py -k flips",
    ),
    Mutation(
        "selection: the others make no room",
        "selection/flips.py",
        "== added, 1, making_room)",
        "== added, 1, 0 * making_room)",
        "tests/selection/test_exactness.py -k each_move and damped",
    ),
    Mutation(
        "selection: flips run on a set that did not fit",
        "selection/kernel.py",
        "is_open & has_all",
        "is_open",
        "tests/selection/test_exactness.py -k limit_of_the_slots",
    ),
    Mutation(
        "selection: the way back has the old offers",
        "selection/parallel.py",
        "_log_proposals(conditional, offers_back, x)",
        "_log_proposals(conditional, offers, x)",
        "tests/selection/test_exactness.py -k each_move and parallel",
    ),
    Mutation(
        "selection: nothing follows the flips",
        "selection/followers.py",
        "jnp.where(is_selected, rough - matmul(basis.root, residuals), 0)",
        "0 * basis.rows",
        "tests/selection/test_followers.py -k groups",
    ),
    Mutation(
        "kinetic: the noise does not balance the friction",
        "kernels/langevin/kinetic.py",
        "jnp.expm1(-2 * decay)",
        "jnp.expm1(-decay)",
        "tests/kernels/test_kinetic.py -k gaussian",
    ),
    Mutation(
        "kinetic: the whole drift takes the new momentum",
        "kernels/langevin/kinetic.py",
        "jnp.add, kicked, momentum",
        "jnp.add, momentum, momentum",
        "tests/kernels/test_kinetic.py -k gaussian",
    ),
    Mutation(
        "kinetic: half a kick",
        "kernels/langevin/kinetic.py",
        "state.momentum, -step_size,",
        "state.momentum, -step_size / 2,",
        "tests/adaptation/test_calibration.py -k kinetic",
    ),
    Mutation(
        "optax: the chains share their noise",
        "interop/optax.py",
        "index * size + members",
        "index * size + 0 * members",
        "tests/interop/test_optax.py -k own_noise",
    ),
    Mutation(
        "selection: no kinetic energy",
        "selection/block.py",
        "-rise - jnp.sum(momentum**2 - first_momentum**2) / 2",
        "-rise",
        "tests/selection/test_exactness.py -k each_move and all",
    ),
    Mutation(
        "selection: a cut offer is not normalised",
        "selection/offers.py",
        "uncut - _Standardised.of(self.box, near.mean, near.sd).log_mass",
        "uncut",
        "tests/selection/test_exactness.py -k each_move and damped",
    ),
    Mutation(
        "selection: the slab lacks its constant",
        "selection/prior.py",
        " - jnp.log(scale) - LOG_ROOT_TWO_PI",
        " - LOG_ROOT_TWO_PI",
        "tests/selection/test_exactness.py -k duplicated",
    ),
    Mutation(
        "horseshoe: no Jacobian in the local scales' walk",
        "horseshoe/kernel.py",
        "rises + jnp.log(stretch[1] / stretch[0])",
        "rises",
        "tests/horseshoe/test_exactness.py -k importance and plain",
    ),
    Mutation(
        "horseshoe: the local scales' walk is always accepted",
        "horseshoe/kernel.py",
        "select(uniform(key, dtype) <= rate, new, old)",
        "new",
        "tests/horseshoe/test_exactness.py -k wrong_surrogate",
    ),
    Mutation(
        "horseshoe: the swaps' gain counts twice",
        "horseshoe/kernel.py",
        "log_gain + path.work",
        "path.work",
        "tests/horseshoe/test_exactness.py -k importance and plain",
    ),
    Mutation(
        "horseshoe: the kicks do no work",
        "horseshoe/path.py",
        "self.work + work",
        "self.work",
        "tests/horseshoe/test_exactness.py -k importance and logistic",
    ),
    Mutation(
        "horseshoe: no determinant in the marginal likelihood",
        "horseshoe/regression.py",
        "jnp.sum(jnp.log(diagonals))",
        "0 * jnp.sum(diagonals)",
        "tests/horseshoe/test_exactness.py -k importance and plain",
    ),
    Mutation(
        "horseshoe: the slots' factor has no determinant",
        "horseshoe/regression.py",
        "[jnp.diagonal(self.root), jnp.diagonal(self.slot_root)]",
        "[jnp.diagonal(self.root)]",
        "tests/adaptation/test_calibration.py -k horseshoe",
    ),
    Mutation(
        "horseshoe: the swaps ignore how slots are chosen",
        "horseshoe/swaps.py",
        " / total_rates[:, None]",
        "",
        "tests/horseshoe/test_exactness.py -k importance and plain",
    ),
]


def verdict_on(mutation: Mutation) -> str:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("bregman_jax", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder) / name)
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder) / "bregman_jax" / mutation.file
        source = path.read_text(encoding="utf-8")
        if source.count(mutation.old) != 1:
            raise ValueError(
                f"The mutation {mutation.name!r} no longer matches {mutation.file} exactly once."
            )
        path.write_text(source.replace(mutation.old, mutation.new), encoding="utf-8")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-x",
            "-q",
            "--tb=line",
            "-m",
            "",
            *mutation.tests.split(maxsplit=2),
        ]
        try:
            outcome = subprocess.run(
                command, cwd=folder, capture_output=True, text=True, timeout=_PATIENCE
            )
        except subprocess.TimeoutExpired:
            return "TIMED OUT"
    # A crash would fail the test too, but would prove nothing about its power.
    has_failed = any(word in outcome.stdout for word in ("assert", "Assertion", "RuntimeWarning"))
    return "caught" if outcome.returncode == 1 and has_failed else "MISSED"


if __name__ == "__main__":
    chosen = [
        each
        for each in MUTATIONS
        if not sys.argv[1:] or any(word in each.name for word in sys.argv[1:])
    ]
    verdicts = []
    with ThreadPoolExecutor(min(2, num_cores())) as pool:
        for each, verdict in zip(chosen, pool.map(verdict_on, chosen), strict=True):
            print(verdict, each.name, flush=True)
            verdicts.append(verdict)
    sys.exit(set(verdicts) != {"caught"})
