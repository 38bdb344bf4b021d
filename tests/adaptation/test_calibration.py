import pytest

from benchmarks.calibration import MODELS, p_values, ranks
from benchmarks.calibration_models import HIERARCHIES
from tests.checks import P_VALUE


@pytest.mark.parametrize("name", MODELS)
def test_ranks_of_the_true_parameters_are_uniform(name):
    count = 48 if MODELS[name].is_vmapped else 120
    assert p_values(ranks(name, num_runs=1, data_sets_per_run=count)).min() > P_VALUE


@pytest.mark.parametrize("name", HIERARCHIES)
def test_ranks_are_uniform_with_unknown_scales(name):
    """`ranks` fails unless each data set gets the sampler that the model is meant for."""
    assert p_values(ranks(name, num_runs=64)).min() > P_VALUE
