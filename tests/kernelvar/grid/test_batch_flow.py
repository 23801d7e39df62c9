from functools import cache

import numpy as np
import pytest

from kernelvar._feeder.feeder import Feeder
from kernelvar._grid.batch.flow import BatchFlow
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.linear.tangent import operating_point
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.opendss.regulators import Regulation
from kernelvar._grid.summary import operating_points
from tests.kernelvar.grid.support import MODEL_NAMES, edited_model, fork, line, model

COUNT = 6


def chain(length):
    """Long enough to be solved by sparse factors."""
    lines = [line(f"b{n}", f"b{n + 1}", 0.02, 0.03) for n in range(length)]
    sites = [{"id": f"s{n}", "bus": f"b{n + 1}", "nominal_load_kw": 5} for n in range(length)]
    return fork(source={"bus": "b0", "voltage_pu": 1.02}, lines=lines, sites=sites)


@cache
def case(name):
    by_hand = {"fork": fork(), "chain": chain(150)}
    feeder = Feeder.model_validate(by_hand[name]) if name in by_hand else model(name)
    p, q = np.array(list(operating_points(feeder, COUNT))).transpose(1, 0, 2) / feeder.base_kva
    supply = feeder.source.voltage_pu * np.linspace(0.98, 1.02, COUNT)
    return feeder, BatchFlow(feeder, tolerance_pu=1e-9), p, q, supply


def solve_by_opendss(circuit, feeder, p, q, supply):
    circuit.inject(p * feeder.base_kva, q * feeder.base_kva)
    circuit.supply(supply)
    return circuit.solve(controls=False)


@pytest.mark.parametrize("name", ["fork", "chain", *MODEL_NAMES])
def test_with_devices_held_it_agrees_with_opendss(name):
    feeder, flow, p, q, supply = case(name)
    flows = flow.solve(p, q, supply, taps_held=True, banks_held=True)
    circuit, _ = operating_point(feeder)
    for t in range(COUNT):
        volts = solve_by_opendss(circuit, feeder, p[t], q[t], supply[t])
        assert flows.voltage_pu[t] == pytest.approx(circuit.voltages_pu(volts), abs=1e-6)
        assert flows.loss_pu[t] * feeder.base_kva == pytest.approx(circuit.loss_kw(), rel=1e-4)


@pytest.mark.parametrize("name", ["regulated", "delta"])
@pytest.mark.parametrize("supply_share", [1.0, 0.9])
def test_its_taps_hold_opendss_at_their_place_in_the_band_or_run_out(name, supply_share):
    feeder, flow, p, q, supply = case(name)
    regulators, supply = feeder.network.regulators, supply * supply_share
    position = np.random.default_rng(0).uniform(-1, 1, (COUNT, len(regulators)))
    flows = flow.solve(p, q, supply, position, banks_held=True)
    circuit, volts = operating_point(feeder)
    regulation = Regulation(circuit, volts)
    taps = np.array([[regulation.tap(r)] for r in regulators]) / (1 + flows.state.shift)
    assert taps.max() <= 1.1 + 1e-12
    assert (taps.max() > 1.1 - 1e-12) == (supply_share < 1)
    for t in range(COUNT):
        for regulator, tap in zip(regulators, taps[:, t].tolist(), strict=True):
            regulation.set_tap(regulator, tap)
        volts = solve_by_opendss(circuit, feeder, p[t], q[t], supply[t])
        assert flows.voltage_pu[t] == pytest.approx(circuit.voltages_pu(volts), abs=1e-6)
        assert flows.loss_pu[t] * feeder.base_kva == pytest.approx(circuit.loss_kw(), rel=1e-4)
        half_bands = [r.forward.band_volts / r.forward.volts / 2 for r in regulators]
        short = position[t] * half_bands - regulation.errors(volts)
        run_out = taps[:, t] > 1.1 - 1e-12
        assert np.abs(short[~run_out]).max(initial=0) < 1e-6
        assert (short[run_out] > 0).all()


@pytest.mark.parametrize("name", ["fork", "chain", *MODEL_NAMES])
@pytest.mark.parametrize(("supply_share", "taps_held"), [(1.0, True), (1.0, False), (0.9, False)])
def test_the_slope_is_that_of_the_objective(name, supply_share, taps_held):
    feeder, flow, p, q, supply = case(name)
    target, weight = linear_model(feeder).v_target, feeder.objective.voltage_weight
    supply = supply * supply_share
    here = flow.solve(p, q, supply, taps_held=taps_held, v_target=target)

    def cost(q):
        flows = flow.solve(p, q, supply, taps_held=taps_held, banks_held=True, start=here.state)
        return weight * ((flows.voltage_pu - target) ** 2).sum(1) + (1 - weight) * flows.loss_pu

    step = 1e-4 * np.random.default_rng(1).uniform(0, 1, q.shape)
    measured = (cost(q + step) - cost(q - step)) / 2
    assert (here.slope * step).sum(1) == pytest.approx(measured, abs=2e-3 * abs(measured).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "control",
    [
        "element=line.l3 terminal=1 type=kvar onsetting=200 offsetting=-225",
        "element=transformer.ra terminal=1 type=kvar onsetting=70 offsetting=-60",
        "element=line.l3 terminal=2 type=voltage ptratio=119.8 onsetting=118 offsetting=121.5",
        "element=line.l3 terminal=1 type=current ctratio=1 onsetting=16 offsetting=9",
        "element=line.l3 terminal=1 type=pf onsetting=0.93 offsetting=-0.95",
        "element=line.l3 terminal=2 type=kvar onsetting=9000 offsetting=-9000 ptratio=119.8 "
        "voltoverride=yes vmin=118 vmax=121.5",
    ],
)
def test_capacitors_switch_as_in_opendss(tmp_path, control):
    stated = "element=line.l3 terminal=1 type=kvar onsetting=200 offsetting=-225"
    feeder = edited_model(tmp_path, "regulated", replace=(stated, control)).feeder
    peak = np.array([site.nominal_load_kw for site in feeder.sites]) / feeder.base_kva
    p, q = np.outer([-1.1, 0.3], peak), np.outer([-0.6, 0.1], peak)
    steps = BatchFlow(feeder).solve(p, q).state.steps[0]
    for t in range(2):
        circuit, _ = operating_point(feeder)
        circuit.inject(p[t] * feeder.base_kva, q[t] * feeder.base_kva)
        circuit.solve(controls=True)
        assert steps[t] == circuit.capacitor_steps()[0]
    assert steps.tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fork", "chain", "regulated"])
@pytest.mark.parametrize("absurd", [-1e3, np.nan, np.inf])
def test_a_scenario_without_a_solution_leaves_the_others_alone(name, absurd):
    feeder, flow, p, q, supply = case(name)
    target = linear_model(feeder).v_target
    sound = flow.solve(p, q, supply, v_target=target)
    flows = flow.solve(
        np.where(np.arange(COUNT)[:, None] == 2, absurd, p), q, supply, v_target=target
    )
    assert flows.solved.tolist() == [t != 2 for t in range(COUNT)]
    assert np.isnan([*flows.voltage_pu[2], flows.loss_pu[2], *flows.slope[2]]).all()
    assert flows.voltage_pu[flows.solved] == pytest.approx(sound.voltage_pu[flows.solved], abs=1e-8)
    assert flows.slope[flows.solved] == pytest.approx(sound.slope[flows.solved], rel=1e-2, abs=1e-6)


@pytest.mark.slow
def test_scenarios_beyond_one_block_keep_their_order():
    feeder, flow, p, q, supply = case("chain")
    rows = np.random.default_rng(0).integers(COUNT, size=2 * flow.block + 7)
    flows = flow.solve(p[rows], q[rows], supply[rows])
    last = rows[-1]
    kw, kvar = p[last] * feeder.base_kva, q[last] * feeder.base_kva
    state = PowerFlow(feeder).solve(kw, kvar, supply_pu=supply[last])
    assert flows.voltage_pu[-1] == pytest.approx(state.voltage_pu, abs=1e-6)
    assert flows.voltage_pu == pytest.approx(flow.solve(p, q, supply).voltage_pu[rows], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("substation", "New RegControl.a transformer=auto winding=2 vreg=123 band=1 ptratio=332"),
        ("regulated", "Edit RegControl.ra bus=b.1 r=0 x=0"),
        ("regulated", "Edit RegControl.sub ptphase=min"),
        (
            "regulated",
            "New Transformer.twin like=sub buses=[sourcebus head]\n"
            "New RegControl.twin like=sub transformer=twin",
        ),
        (
            "regulated",
            "Edit CapControl.c element=capacitor.c type=voltage ptratio=119.8 on=99 off=140",
        ),
    ],
)
def test_other_controls_settle_within_a_band_of_where_opendss_does(tmp_path, name, added):
    feeder = edited_model(tmp_path, name, add=added).feeder
    kw = -0.6 * np.array([[site.nominal_load_kw for site in feeder.sites]])
    supply = np.array([0.97])
    flows = BatchFlow(feeder).solve(kw / feeder.base_kva, kw / 3 / feeder.base_kva, supply)
    state = PowerFlow(feeder).solve(kw[0], kw[0] / 3, supply_pu=supply[0])
    assert flows.voltage_pu[0] == pytest.approx(state.voltage_pu, abs=0.01)


def test_a_feeder_of_switches_alone_has_the_supply_everywhere():
    feeder = Feeder.model_validate(fork(lines=[line("s", bus, 0, 0) for bus in "bc"]))
    flows = BatchFlow(feeder).solve(np.ones((1, 2)), np.ones((1, 2)), np.array([1.02]))
    assert flows.voltage_pu == pytest.approx(1.02)
