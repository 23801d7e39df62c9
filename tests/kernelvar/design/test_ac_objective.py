from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from kernelvar._design.objective import ac_scenarios
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import ac_optimum, optimal_output
from kernelvar._design.objective.rough_optimum import rough_optimum
from kernelvar._design.objective.tap_price import with_tap_price
from kernelvar._design.stability import MAX_MEMORY, contraction, gain_budget
from kernelvar._feeder.feeder_file import amend_feeder, parse_feeder
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.linear.tangent import operating_point
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.sensor_nodes import site_nodes
from kernelvar._grid.summary import operating_points
from kernelvar._snapshots.snapshots import Snapshots
from tests.kernelvar.grid.support import edited_model, fork, line, model

WIDE_BAND = {"voltage_band_pu": (0.7, 1.3)}


def weak_fork(**objective):
    lines = [line("s", "a", 20, 30), line("a", "b", 15, 20), line("a", "c", 30, 20)]
    return add_inverters(parse_feeder(fork(lines=lines, objective=WIDE_BAND | objective)))


def with_inverters(name):
    return amend_feeder(add_inverters(model(name)), objective=WIDE_BAND)


def snapshots_of(feeder, count=4):
    kw, kvar = np.array(list(operating_points(feeder, count))).transpose(1, 0, 2)
    return replace(
        Snapshots.empty([site.id for site in feeder.sites], 0),
        load_kw=np.maximum(-kw, 0),
        load_kvar=-kvar,
        pv_kw=np.maximum(kw, 0),
        supply_pu=feeder.source.voltage_pu * np.linspace(0.99, 1.01, count),
    )


def objective_of(feeder, ac=True):
    return Objective(feeder, list(feeder.inverters), ac=ac)


def by_opendss(objective, flow, snapshots, t, q):
    """J and the state, for one scenario's outputs in per unit."""
    feeder, kvar = objective.feeder, -snapshots.load_kvar[t]
    kvar[objective.columns] += q * feeder.base_kva
    kw = snapshots.pv_kw[t] - snapshots.load_kw[t]
    state = flow.solve(kw, kvar, supply_pu=snapshots.supply_pu[t])
    deviation, weight = state.voltage_pu - objective.model.v_target, feeder.objective.voltage_weight
    return weight * deviation @ deviation + (1 - weight) * state.loss_kw / feeder.base_kva, state


@pytest.mark.parametrize("name", ["weak", "four_wire", "services"])
def test_the_optimum_and_its_voltages_are_those_of_opendss(name):
    feeder = weak_fork() if name == "weak" else with_inverters(name)
    objective, snapshots, flow = objective_of(feeder), snapshots_of(feeder), PowerFlow(feeder)
    scenarios = objective.scenarios(snapshots)
    q, refined = optimal_output(objective, scenarios), ac_optimum(objective, snapshots)
    for t in range(len(scenarios)):
        cost, state = by_opendss(objective, flow, snapshots, t, q[:, t])
        assert objective.voltages(scenarios, q)[:, t] == pytest.approx(state.voltage_pu, abs=1e-4)

        none = by_opendss(objective, flow, snapshots, t, 0 * q[:, t])[0]
        best = optimize.minimize(
            lambda q, t=t, none=none: by_opendss(objective, flow, snapshots, t, q)[0] / none,
            q[:, t],
            jac="3-point",
            bounds=np.c_[scenarios.lower[:, t], scenarios.upper[:, t]],
            options={"maxiter": 10, "finite_diff_rel_step": 1e-4},
        )
        least = best.fun * none
        assert cost - least < 1e-3 * (none - least)
        refined_cost = by_opendss(objective, flow, snapshots, t, refined[:, t])[0]
        assert refined_cost - least < 1e-4 * (none - least)


def test_at_given_outputs_the_voltages_are_exact_and_the_target_stays():
    feeder = weak_fork()
    objective, snapshots = objective_of(feeder), snapshots_of(feeder)
    q = np.random.default_rng(0).uniform(-0.04, 0.04, (2, 4))
    voltage = objective.voltages(objective.scenarios(snapshots, q), q)
    for t in range(4):
        state = by_opendss(objective, PowerFlow(feeder), snapshots, t, q[:, t])[1]
        assert voltage[:, t] == pytest.approx(state.voltage_pu, abs=1e-5)
    assert voltage[0] == pytest.approx(snapshots.supply_pu)
    assert (objective.model.v_target == 1).all()


def test_without_ac_the_supply_is_the_files():
    feeder = weak_fork()
    objective, snapshots = objective_of(feeder, ac=False), snapshots_of(feeder)
    steady = objective.scenarios(replace(snapshots, supply_pu=None))
    assert (objective.scenarios(snapshots).h == steady.h).all()


@pytest.mark.slow
def test_the_linear_model_stands_in_where_there_is_no_solution(monkeypatch):
    feeder = weak_fork()
    objective, snapshots = objective_of(feeder), replace(snapshots_of(feeder), supply_pu=None)
    sound = objective.scenarios(snapshots)
    snapshots.load_kw[1] = 1e5
    linear = objective_of(feeder, ac=False).scenarios(snapshots)
    for lot_values in (1000, 4):  # one lot, and a lot for each scenario
        monkeypatch.setattr(ac_scenarios, "_LOT_VALUES", lot_values)
        scenarios = objective.scenarios(snapshots)
        for name in ("h", "voltage", "guarded"):
            assert (getattr(scenarios, name)[:, 1] == getattr(linear, name)[:, 1]).all()
            others = getattr(scenarios, name)[:, [0, 2, 3]]
            assert others == pytest.approx(getattr(sound, name)[:, [0, 2, 3]], abs=2e-5)


def test_no_snapshots_give_no_scenarios():
    assert len(objective_of(weak_fork()).scenarios(Snapshots.empty("bc", 0))) == 0


def test_a_regulators_place_in_its_band_moves_the_voltage_behind_it():
    feeder = with_inverters("regulated")
    objective, snapshots = objective_of(feeder), snapshots_of(feeder, 2)
    assert objective.regulators == 4
    position, none = np.zeros((2, 4)), np.zeros((len(objective.sites), 2))
    position[:, 0] = [-1, 1]
    scenarios = objective.scenarios(replace(snapshots, band_position=position), none)
    head = scenarios.voltage[objective.model.nodes.index("head.1")]
    assert head * 24_900 / np.sqrt(3) / 119.8 == pytest.approx([121, 123], abs=0.01)


@pytest.mark.parametrize("name", ["regulated", "four_wire"])
def test_the_first_terminal_reactance_is_what_opendss_shows_with_taps_held(name):
    feeder = with_inverters(name)
    objective, (circuit, _) = objective_of(feeder), operating_point(feeder)
    held, *following = objective.terminal_reactances
    assert len(following) == (name == "regulated")
    own = site_nodes(feeder.sites, circuit.probes)[objective.columns]
    kvar = circuit.q_kvar[: len(feeder.sites)].copy()

    def voltages(q):
        circuit.inject(0 * kvar, kvar + np.bincount(objective.columns, q, len(kvar)))
        return own @ circuit.voltages_pu(circuit.solve(controls=False))

    steps = np.eye(len(held)) * 1e-3 * feeder.base_kva
    measured = np.transpose([voltages(step) - voltages(-step) for step in steps]) / 2e-3
    assert held == pytest.approx(measured, abs=1e-3 * measured.max())
    for x in following:
        assert np.trace(x) < 0.8 * np.trace(held)


def test_with_the_tap_price_vars_lean_against_the_band_and_leave_the_rest_alone():
    feeder = with_inverters("delta")
    objective, snapshots = objective_of(feeder), snapshots_of(feeder, 12)
    regulators, none = objective.model.regulators, np.zeros((len(objective.sites), 12))
    sensed = regulators.sensed[:, objective.columns] / regulators.half_band[:, None]

    def pushes(position, priced=True):
        places = np.full((12, objective.regulators), position)
        scenarios = objective.scenarios(replace(snapshots, band_position=places))
        problem = with_tap_price(objective, scenarios, places) if priced else (objective, scenarios)
        return sensed @ rough_optimum(*problem, none)

    free, steady = pushes(0.0, priced=False), pushes(0.0)
    assert (steady.std(axis=1) < 0.9 * free.std(axis=1)).all()
    assert steady.mean(axis=1) == pytest.approx(free.mean(axis=1), abs=0.02)
    unpriced = pushes(0.2, priced=False) - pushes(-0.2, priced=False)
    assert (pushes(0.2) - pushes(-0.2) < np.minimum(unpriced, 0)).all()


def test_strong_line_drop_compensation_leaves_some_gain(tmp_path):
    feeder = edited_model(tmp_path, "regulated", replace=("r=2.5 x=1.5", "r=2.5 x=20")).feeder
    objective = objective_of(add_inverters(feeder), ac=False)
    following = objective.terminal_reactances[1]
    assert np.linalg.eigvalsh(following + following.T)[0] < 0
    budget = gain_budget(objective, objective.sites, ())
    memory = np.full(len(budget), MAX_MEMORY)
    assert (budget > 0).all()
    assert contraction(budget * (1 + memory), memory, objective.terminal_reactances) < 1


def test_without_regulators_there_is_no_tap_price():
    objective = objective_of(weak_fork())
    scenarios = objective.scenarios(snapshots_of(objective.feeder))
    assert with_tap_price(objective, scenarios, np.zeros((4, 0))) == (objective, scenarios)


@pytest.mark.parametrize("band", [(0.7, 1.3), (0.99, 1.01)])
def test_the_rough_optimum_has_nearly_all_of_the_exact_ones_gain(band):
    feeder = weak_fork(voltage_weight=0.05, voltage_band_pu=band)
    objective = objective_of(feeder, ac=False)
    scenarios = objective.scenarios(snapshots_of(feeder, 30))
    none = np.zeros_like(scenarios.h)
    rough, exact = rough_optimum(objective, scenarios, none), optimal_output(objective, scenarios)
    assert (rough == scenarios.clip(rough)).all()
    nothing, nearly, least = (objective.cost(scenarios, q).sum() for q in (none, rough, exact))
    assert nearly - least < 0.01 * (nothing - least)


def test_an_optimum_near_collapse_has_a_solution_and_beats_no_control():
    # At 1.6 pu of export through 0.1 + 0.3j pu, the linear optimum of -0.53 pu has no solution.
    site = {"id": "farm", "bus": "a", "inverter": {"kva": 2500}}
    lines = [line("s", "a", 0.1, 0.3)]
    feeder = parse_feeder(fork(base_kv=1, base_kva=1000, lines=lines, sites=[site], flow_meters=[]))
    pv_kw = np.array([[1500.0], [1600.0], [1700.0]])
    sunny = replace(
        Snapshots.empty(["farm"], 0), pv_kw=pv_kw, load_kw=0 * pv_kw, load_kvar=0 * pv_kw
    )
    q_kvar = 1000 * ac_optimum(Objective(feeder, ["farm"], ac=True), sunny).T

    def cost(p_kw, q_kvar):
        state = PowerFlow(feeder).solve(p_kw, q_kvar)
        return ((state.voltage_pu - 1) ** 2).sum() + state.loss_kw / 1000

    for p, q in zip(pv_kw, q_kvar, strict=True):
        assert cost(p, q) < cost(p, 0 * q)
