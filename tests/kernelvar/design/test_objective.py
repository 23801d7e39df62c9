from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from kernelvar._design.objective.gap import gap_percent
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import optimal_output
from kernelvar._snapshots.snapshots import Snapshots
from tests.kernelvar.support import LINES, small_feeder

# For each of the buses a, b, c and d, the lines on its path from the source.
PATHS = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 1, 1, 0], [1, 0, 0, 1]])
SITE_BUSES = np.eye(4)[:, [0, 2, 2, 3]]
R, X = (PATHS * [line[part] / 4.16**2 for line in LINES] @ PATHS.T for part in (2, 3))


def random_case(seed, **objective):
    random = np.random.default_rng(seed)
    feeder = small_feeder(objective=objective)
    snapshots = replace(
        Snapshots.empty("abcd", 0),
        load_kw=random.uniform(0, 200, (3, 4)),
        load_kvar=random.uniform(0, 90, (3, 4)),
        pv_kw=random.uniform(0, 1, (3, 4)) * [0, 220, 110, 330],
    )
    return Objective(feeder, list(feeder.inverters)), snapshots, random


def written_out(weight, snapshots, t, q_inverters):
    p = SITE_BUSES @ (snapshots.pv_kw[t] - snapshots.load_kw[t]) / 1000
    q = SITE_BUSES @ (np.r_[0, q_inverters] - snapshots.load_kvar[t] / 1000)
    deviation = R @ p + X @ q
    return weight * deviation @ deviation + (1 - weight) * q @ R @ q


@given(st.integers(0, 999), st.floats(0, 1))
def test_g_and_h_give_the_objective_written_out_in_full(seed, weight):
    objective, snapshots, random = random_case(seed, voltage_weight=weight)
    q = random.normal(0, 0.1, (3, 3))
    expected = [
        written_out(weight, snapshots, t, q[:, t]) - written_out(weight, snapshots, t, np.zeros(3))
        for t in range(3)
    ]
    assert objective.change(objective.scenarios(snapshots), q) == pytest.approx(expected, abs=1e-14)


@given(st.integers(0, 999), st.sampled_from([(0.8, 1.2), (0.995, 1.005)]))
def test_no_other_output_beats_the_optimum(seed, band):
    objective, snapshots, _ = random_case(seed, voltage_weight=0.1, voltage_band_pu=band)
    scenario = objective.scenarios(snapshots).take(slice(1))
    best = optimal_output(objective, scenario)
    assert (best == scenario.clip(best)).all()

    def cost(q):
        return 1e6 * objective.cost(scenario, q[:, None])[0]

    bounds = np.hstack([scenario.lower, scenario.upper])
    for start in (np.zeros(3), best[:, 0]):
        assert cost(best[:, 0]) <= optimize.minimize(cost, start, bounds=bounds).fun + 1e-3


def test_inverters_on_one_bus_share_the_optimum_by_rating():
    objective, snapshots, _ = random_case(0)
    snapshots = replace(snapshots, pv_kw=np.zeros((3, 4)), load_kvar=np.full((3, 4), 10.0))
    q = optimal_output(objective, objective.scenarios(snapshots))
    assert q[0] == pytest.approx(2 * q[1], rel=0.05)


def test_the_gap_runs_from_the_optimum_to_no_control():
    assert [gap_percent(change, -4.0) for change in (-4.0, -3.0, 0.0, 4.0)] == [0, 25, 100, 200]
    assert gap_percent(1.0, 0.0) is None
