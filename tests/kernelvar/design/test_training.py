import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernelvar._design.learned import sampling
from kernelvar._design.learned.basis import Basis
from kernelvar._design.learned.descent import _ClippedCost, descend, outputs
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import optimal_output
from kernelvar._grid.flow_meters import flow_shares
from kernelvar._snapshots.alignment import align
from shared._rule import Evaluator
from tests.kernelvar.support import NOON, day_of_readings, small_feeder

FEEDER = small_feeder(objective={"voltage_band_pu": [0.995, 1.005]})
SNAPSHOTS = align(FEEDER, day_of_readings(FEEDER))


@given(st.integers(0, 999), st.booleans())
def test_the_published_rule_is_the_function_that_was_trained(seed, gaussian):
    random = np.random.default_rng(seed)
    names = [["pv_kw", "load_kw", "load_kvar"], ["pv_kw"]]
    values = random.normal(50, 20, (2, 200, 3))
    values[1, :, 1:] = 0
    basis = Basis(names, values[:, :100], np.array([100.0, 100.0]))
    weights = random.normal(size=(2, basis.size if gaussian else basis.linear_size))
    weights[1, 2:4] = 0
    trained = outputs(basis.features(values)[:, : weights.shape[1]], weights)
    for n, expansion in enumerate(basis.fit(weights, 1.0).expansions()):
        published = Evaluator(expansion).series_kvar(values[n, :, : len(names[n])])
        assert published == pytest.approx(trained[n], abs=1e-4)


@given(st.integers(0, 999))
def test_the_descent_sees_the_objectives_cost_and_its_slope(seed):
    random = np.random.default_rng(seed)
    objective = Objective(FEEDER, list(FEEDER.inverters))
    scenarios = objective.scenarios(SNAPSHOTS)
    features = random.normal(size=(3, 4, len(scenarios))).astype(np.float32)
    start, weights, direction = random.normal(0, 0.05, (3, 3, 4))
    nodes = np.arange(len(objective.x))
    cost = _ClippedCost(objective, scenarios, features, np.zeros(4), start, nodes)

    def exact(at):
        return objective.cost(scenarios, scenarios.clip(np.vecdot(at[:, None], features.mT))).mean()

    (value, gradient), step = cost(weights), 1e-6 * direction
    assert value - cost(start)[0] == pytest.approx(exact(weights) - exact(start), abs=1e-7)
    slope = (exact(weights + step) - exact(weights - step)) / 2e-6
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=0.01, abs=1e-6)


@given(st.lists(st.sampled_from([0.0, 0.1, 1.0, 7.0]), min_size=1).filter(any), st.integers(1, 300))
def test_rows_are_drawn_as_often_as_their_weight_says(weights, count):
    weights = np.array(weights)
    drawn = np.bincount(sampling.draw(weights, count), minlength=len(weights))
    assert np.abs(drawn - count * weights / weights.sum()).max() <= 1
    assert not drawn[weights == 0].any()


def test_whole_blocks_of_time_are_held_out_and_the_newest_is_one():
    held_out = sampling.held_out_blocks(SNAPSHOTS).reshape(48, 30)
    assert (held_out == held_out[:, :1]).all()
    assert held_out[-8:, 0].tolist() == [False, False, False, True] * 2


def test_invented_scenarios_keep_their_flows_consistent_and_their_pv_possible():
    drawn = SNAPSHOTS.take(
        sampling.draw(sampling.relevance(SNAPSHOTS, NOON.timestamp() + 86400), 500)
    )
    shares = flow_shares(FEEDER, FEEDER.flow_meters)
    mixed = sampling.mixed(FEEDER, drawn, shares, sampling.Mix(0.3, 0.3, 0.4))
    assert (mixed.load_kw != drawn.load_kw).any(axis=1).mean() == pytest.approx(0.6, abs=0.01)
    assert mixed.flow_kw == pytest.approx((mixed.load_kw - mixed.pv_kw) @ shares.T)
    assert (mixed.pv_kw <= [0, 220, 110, 330]).all()


@pytest.mark.parametrize("repeats", [1, 200])
def test_the_descent_finds_the_optimum_among_its_features_however_they_repeat(repeats):
    objective = Objective(small_feeder(), list(FEEDER.inverters))
    scenarios = objective.scenarios(SNAPSHOTS.take(slice(None, None, 5)))
    best = optimal_output(objective, scenarios)
    features = np.repeat(best[:, None] / best.std(), repeats, axis=1).astype(np.float32)
    start = np.zeros(features.shape[:2])
    weights = descend(objective, scenarios, features, np.zeros(repeats), start, 25, 1)
    found, least = (
        objective.cost(scenarios, q).sum()
        for q in (scenarios.clip(outputs(features, weights)), best)
    )
    assert found == pytest.approx(least, rel=1e-3)
