"""The loop that training runs, and the certificate of its stability."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feeder_lab._feeders import random_feeder
from kernelvar._design.learned import sampling
from kernelvar._design.learned.basis import Basis
from kernelvar._design.learned.descent import outputs
from kernelvar._design.learned.linear_loop import LinearLoop
from kernelvar._design.learned.loop_descent import LoopCost, LoopRules
from kernelvar._design.objective.objective import Objective
from kernelvar._design.sensors import Sensors
from kernelvar._design.stability import MAX_MEMORY, certify, gain_budget
from kernelvar._snapshots.alignment import align
from shared._kernel import Kernel
from shared._rule import Evaluator, Expansion
from tests.kernelvar.support import day_of_readings, small_feeder

FEEDER = small_feeder(objective={"voltage_band_pu": [0.995, 1.005]})
SNAPSHOTS = align(FEEDER, day_of_readings(FEEDER))
OBJECTIVE = Objective(FEEDER, list(FEEDER.inverters))
MINUTES, STRETCHES = 5, 20
ROWS = sampling.stretches(SNAPSHOTS, np.ones(len(SNAPSHOTS)), STRETCHES, MINUTES)
SENSORS = Sensors(OBJECTIVE, np.array([0.003, 0, -0.002]), np.full(3, 5e-4), *np.zeros((2, 0)))
LOOP = LinearLoop(SENSORS, OBJECTIVE.scenarios(SNAPSHOTS.take(ROWS.ravel())), MINUTES)
BUDGET = gain_budget(OBJECTIVE, OBJECTIVE.sites, ())


def droop(gain_kvar_per_pu, memory):
    return Expansion(
        kernel=Kernel(type="linear"),
        inputs=["voltage_pu", "q_kvar"],
        offset=[1, 0],
        scale=[1, 1],
        scenarios=[[-gain_kvar_per_pu, memory]],
        a=[1],
        b=0,
    )


@given(st.integers(0, 999))
def test_the_published_rules_make_the_ticks_that_were_trained(seed):
    random, base = np.random.default_rng(seed), FEEDER.base_kva
    names = [["pv_kw", "load_kw"], ["pv_kw"], ["pv_kw"]]
    values = random.normal(50, 20, (3, MINUTES * STRETCHES, 2))
    values[1:, :, 1] = 0
    basis = Basis(names, values, OBJECTIVE.kva)
    weights = random.normal(0, 0.02, (3, basis.size))
    weights[1:, 2] = 0
    gain, memory = random.uniform(0.1, 0.9, (2, 3)) * [BUDGET, np.ones(3)] * [1, 0, 1]
    start = np.zeros((3, STRETCHES), np.float32)
    trained = LOOP.run(outputs(basis.features(values), weights), gain, memory, start).q[..., 0]

    fit = basis.fit(weights * base, 1.0, np.column_stack([gain * base, memory]))
    rules, q = [Evaluator(expansion) for expansion in fit.expansions()], np.zeros(3)
    assert [len(rule.inputs) for rule in rules] == [4, 1, 3]
    for minute in range(MINUTES):
        t = minute * STRETCHES
        limits = LOOP.scenarios.lower[:, t], LOOP.scenarios.upper[:, t]
        q = np.clip(q, *limits)
        for tick in range(2):
            voltage = 1 + LOOP.uncontrolled[:, tick, minute, 0].astype(float) + LOOP.x @ q
            inputs = np.column_stack([values[:, t], voltage, q * base])
            keys = ("pv_kw", "load_kw", "voltage_pu", "q_kvar")
            wanted = [
                r.kvar(dict(zip(keys, z, strict=True))) for r, z in zip(rules, inputs, strict=True)
            ]
            q = np.clip(np.divide(wanted, base), *limits)
            assert q == pytest.approx(trained[:, 1 + tick, minute], abs=2e-5)


@given(st.integers(0, 999))
def test_the_loops_cost_has_the_slope_that_it_reports(seed):
    random = np.random.default_rng(seed)
    features = random.normal(size=(3, 4, MINUTES * STRETCHES)).astype(np.float32)
    share, memory = random.uniform(0.2, 0.7, (2, 3))
    q = random.normal(0, 0.02, features[:, 0].shape).astype(np.float32)
    start = LoopRules(random.normal(0, 0.02, (3, 4)), share, memory, share * BUDGET, q)
    gram = (features @ features.mT).astype(float) / features.shape[2]
    nodes = np.arange(len(OBJECTIVE.x))
    cost = LoopCost(OBJECTIVE, LOOP, features, gram, np.full(4, 0.1), BUDGET, start, nodes)
    gradient = cost(cost.start)[1]
    for part in (slice(4), 4, 5):  # the weights, the gains and the memories
        step = np.zeros((3, 6))
        step[:, part] = gradient.reshape(3, 6)[:, part]
        step = 1e-3 * step.ravel() / np.linalg.norm(step)
        change = (cost(cost.start + step)[0] - cost(cost.start - step)[0]) / 2
        assert change == pytest.approx(gradient @ step, rel=0.05)


def test_stretches_never_cross_a_hole_or_enter_what_is_left_out():
    snapshots = SNAPSHOTS.take(np.r_[0:100, 200:300])
    weights = 1.0 * (np.arange(200) % 50 < 40)
    rows = sampling.stretches(snapshots, weights, 150, 8)
    assert weights[rows].all()
    assert set(np.diff(snapshots.times[rows].astype("datetime64[m]").astype(int), axis=0).flat) == {
        0,
        1,
    }
    assert (rows[-1] - rows[0] == 7).mean() > 0.9


@given(st.integers(0, 999), st.booleans())
def test_any_mix_of_certified_rules_settles(seed, asymmetric):
    random, count = np.random.default_rng(seed), 6
    grid = Objective(feeder := random_feeder(count, count, seed=seed % 5), list(feeder.inverters))
    x = grid.terminal_reactances[0]
    if asymmetric:  # as between phases
        turn = np.subtract.outer(*[random.integers(3, size=count)] * 2) % 3
        x = x * np.array([1.0, -0.5, 0.2])[turn]
    grid = SimpleNamespace(**vars(grid) | {"terminal_reactances": [x]})
    memories = MAX_MEMORY * random.choice([0, 0.5, 1, 1], (2, count))
    shares = random.choice([0.2, 1, 1], (2, count))
    gains = gain_budget(grid, grid.sites, ()) * (1 + memories) * shares
    rules = [list(map(droop, k * feeder.base_kva, m)) for k, m in zip(gains, memories, strict=True)]
    assert certify(grid, rules).contraction < (0.99 if asymmetric else 0.91)

    for _ in range(20):
        running = random.integers(2, size=count), np.arange(count)
        pace = random.choice([0.3, 1, 1, 1], count)
        present = random.random(count) < 0.9
        loop = np.diag(memories[running]) - random.choice([0.5, 1.5]) * gains[running][:, None] * x
        loop = (np.diag(1 - pace) + pace[:, None] * loop) * present[:, None]
        assert np.abs(np.linalg.eigvals(loop)).max() < 1


@pytest.mark.parametrize(("gain", "memory"), [(1.15, 0.9), (-0.01, 0.5), (0.1, 1.0), (1.0, -0.5)])
def test_a_companion_that_would_not_settle_has_no_certificate(gain, memory):
    full = BUDGET * FEEDER.base_kva * (1 + MAX_MEMORY)
    sound = [droop(k, MAX_MEMORY) for k in full]
    assert certify(OBJECTIVE, [sound]).contraction == pytest.approx(0.9)
    assert certify(OBJECTIVE, [sound, [droop(gain * k, memory) for k in full]]) is None


def test_an_inverter_that_is_left_out_keeps_its_share_of_the_gain():
    rest = Objective(FEEDER, ["two", "three"])
    assert gain_budget(rest, rest.sites, ["one"]) == pytest.approx(BUDGET[1:])
    assert (gain_budget(rest, rest.sites, ()) > BUDGET[1:]).all()
