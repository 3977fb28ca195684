"""A slice of the benchmark, and a check that its judge can fail."""

import pytest

from mxref import Config
from mxref.suites.operations import make_operation
from tests.identify.benchmark import differences, trial


@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_a_hidden_config_is_found(number):
    hidden, found, _, verdict = trial(number)
    assert verdict == "same", (hidden, found)
    assert found.runs <= 6


def test_the_judge_tells_near_configs_apart():
    hidden, answer = (
        make_operation("block-dot", Config(block_size=4, accumulator_rounding=mode))
        for mode in ("ties_even", "ties_away")
    )
    assert differences(hidden, answer, seed=1) > 0
