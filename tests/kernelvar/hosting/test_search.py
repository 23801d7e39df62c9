"""The search, on margins that are known functions of the size."""

import numpy as np
import pytest

from kernelvar._hosting.search import search
from kernelvar._hosting.trial import Trial, margin_pu


def searched(over, under=lambda _: -0.05, hint=None, largest=10, collapse=np.inf):
    def run(factor):
        if factor >= collapse:
            return Trial(factor=factor, cause="no-solution")
        high, low = over(factor), under(factor)
        cause = None if max(high, low) <= 0 else "overvoltage" if high > low else "undervoltage"
        return Trial(factor=factor, cause=cause, over_pu=high, under_pu=low)

    return search(run, run(0.0), hint, largest, 0.02)


def assert_brackets(found, limit):
    held, exceeded = found.held.factor, found.exceeded.factor
    assert held <= limit <= exceeded <= max(1.02 * held, held + 0.01) + 1e-9
    assert len({trial.factor for trial in found.trials}) == len(found.trials)


@pytest.mark.parametrize("seed", range(40))
def test_it_brackets_any_limit_with_tested_sizes(seed):
    random = np.random.default_rng(seed)
    limit, power = np.exp(random.uniform(-4, 2.2)), np.exp(random.uniform(-1, 2))
    floor = random.choice([-1, -0.002])  # a controller holds the margin level while it can
    hint = random.choice([None, round(random.uniform(0, 10), 2)])
    found = searched(lambda f: max(0.05 * ((f / limit) ** power - 1), floor), hint=hint)
    assert_brackets(found, limit)
    assert len(found.trials) <= 20


@pytest.mark.parametrize("limit", [0.456, 1.345, 1.999])
def test_a_straight_margin_takes_three_trials(limit):
    found = searched(lambda f: 0.05 * (f / limit - 1))
    assert_brackets(found, limit)
    assert len(found.trials[1:]) <= 3


def test_the_last_controllers_answer_is_tried_early():
    found = searched(lambda f: 0.01 * (f - 7.07), hint=7.0)
    assert [trial.factor for trial in found.trials[:3]] == [0, 1, 7]
    assert len(found.trials) <= 8


def test_without_a_limit_the_largest_size_is_tested():
    found = searched(lambda _: -0.01, largest=7.5)
    assert (found.held.factor, found.exceeded) == (7.5, None)


def test_a_collapse_is_a_limit():
    found = searched(lambda _: -0.01, collapse=2.777)
    assert_brackets(found, 2.777)
    assert found.exceeded.cause == "no-solution"


def test_a_crest_between_two_sizes_that_hold_is_found():
    found = searched(lambda f: 0.002 - 0.004 * (f - 4) ** 2, lambda f: 0.02 * (f - 6), hint=5.5)
    assert found.trials[2].holds
    assert_brackets(found, 4 - 0.5**0.5)


def test_a_hint_beyond_a_crest_that_the_first_sizes_do_not_show():
    found = searched(
        lambda f: max(-0.03, 0.005 - 0.02 * (f - 2.5) ** 2), lambda f: 0.02 * (f - 6), hint=5.5
    )
    assert_brackets(found, 2)


def test_more_pv_may_mend_a_low_voltage():
    found = searched(lambda f: 0.02 * (f - 3.333), lambda f: 0.01 * (2.5 - f))
    assert not found.today.holds
    assert_brackets(found, 3.333)


@pytest.mark.parametrize("over", [lambda _: 0.02, lambda f: 0.02 * (f - 3), lambda _: -0.01])
def test_it_gives_up_where_nothing_holds(over):
    found = searched(over, lambda _: 0.01)
    assert (found.held, found.exceeded) == (None, None)
    assert len(found.trials) <= 6


@pytest.mark.parametrize("seed", range(20))
def test_the_margin_is_positive_exactly_where_the_share_is_passed(seed):
    random = np.random.default_rng(seed)
    excess = random.normal(-0.01, 0.008, 200)
    outside = (excess > 0) * random.choice([0.25, 0.75, 1], 200)
    for share in (0, 1, 100 * outside.mean(), 100 * outside.mean() - 0.01, 20):
        assert (margin_pu(excess, outside, share) > 0) == (100 * outside.mean() > share)
