import pytest

from benchmarks.calibration import MODELS, p_values, ranks
from tests.checks import P_VALUE


@pytest.mark.parametrize("name", MODELS)
def test_ranks_of_the_true_parameters_are_uniform(name):
    assert p_values(ranks(name, num_runs=1, data_sets_per_run=120)).min() > P_VALUE
