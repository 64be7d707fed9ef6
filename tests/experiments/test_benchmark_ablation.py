"""The ablation's statistics, and that it leaves out what it names."""

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from psp_control.experiments.benchmarks.ablation import ablation, shift_between
from psp_control.psp.errors import InputError
from tests.regulators import example


@pytest.mark.parametrize("seed", range(5))
def test_the_interval_holds_the_shifts_that_a_rank_test_accepts(seed):
    scores, others = np.random.default_rng(seed).lognormal(size=(2, 10))
    _, low, high = shift_between(scores, others)

    def is_accepted(shift):
        return mannwhitneyu(scores - shift, others, method="exact").pvalue > 0.05

    assert is_accepted(low + 1e-9) and is_accepted(high - 1e-9)
    assert not is_accepted(low - 1e-9) and not is_accepted(high + 1e-9)


@pytest.mark.slow
def test_without_its_starts_a_short_search_does_not_balance_the_pole():
    whole, without = ablation(example("cartpole-positions"), 0.1, 1, 1, ["starts+swarm"])
    assert whole["worst_success_rate"] == 1 and without["worst_success_rate"] < 0.5
    assert without["loss"] == without["median_score"] - whole["median_score"]


def test_an_unknown_ingredient_is_refused():
    with pytest.raises(InputError, match="swarm"):
        ablation(example("cartpole-positions"), 1, 1, 1, ["starts+swarn"])
