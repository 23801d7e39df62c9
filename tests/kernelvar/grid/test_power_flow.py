import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from feeder_lab._synthetic import synthetic_readings
from kernelvar._backtest.run import backtest
from kernelvar._errors import PowerFlowError
from kernelvar._feeder.feeder_file import amend_feeder, parse_feeder
from kernelvar._feeder.schema import stated_load
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.linear.tangent import linearise
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._importers.reader import read_feeder
from tests.kernelvar.grid.support import MODEL_NAMES, fork, line, model


def at_load(flow, feeder, share, **options):
    kw, kvar_per_kw = stated_load(feeder)
    return flow.solve(-share * kw, -share * kw * kvar_per_kw, **options)


def test_one_line_against_its_closed_form():
    feeder = parse_feeder(fork(lines=[line("s", "b", 5, 10)], sites=[{"id": "b", "bus": "b"}]))
    state = PowerFlow(feeder).solve([-800], [-300])
    half = 0.5 - (0.05 * 0.8 + 0.1 * 0.3)
    squared = half + np.sqrt(half**2 - (0.05**2 + 0.1**2) * (0.8**2 + 0.3**2))
    assert state.voltage_pu[1] == pytest.approx(np.sqrt(squared), abs=1e-7)
    assert state.loss_kw == pytest.approx(1000 * 0.05 * (0.8**2 + 0.3**2) / squared, rel=1e-6)


@pytest.mark.parametrize("kw", [1e6, np.nan])
def test_an_impossible_load_is_an_error_that_leaves_no_trace(kw):
    flow = PowerFlow(parse_feeder(fork()))
    before = flow.solve([-100, -50], [0, 0]).voltage_pu
    with pytest.raises(PowerFlowError):
        flow.solve([-kw, 0], [0, 0])
    np.testing.assert_allclose(flow.solve([-100, -50], [0, 0]).voltage_pu, before, atol=1e-8)


@pytest.mark.slow
def test_feeders_in_different_threads_do_not_mix():
    def lowest(feeder):
        return at_load(PowerFlow(feeder), feeder, 1).voltage_pu.min()

    feeders = [model(name) for name in MODEL_NAMES] * 3
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lowest, feeders)) == pytest.approx(list(map(lowest, feeders)))


@pytest.mark.slow
def test_a_new_thread_survives_variables_that_were_set_after_the_engine_was_loaded():
    script = """
import os, threading, kernelvar
os.environ["BEFORE"] = "1"
kernelvar.read_feeder("regulated.dss")
os.environ.update({f"STUDY_{number}": "1" for number in range(500)})
thread = threading.Thread(target=kernelvar.read_feeder, args=["regulated.dss"])
thread.start()
thread.join()
assert os.system('test "$BEFORE$STUDY_499" = 11') == 0
"""
    subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).with_name("models"), check=True
    )


def test_taps_and_capacitors_move_with_the_load_and_are_counted():
    feeder = model("regulated")
    flow = PowerFlow(feeder)
    light = at_load(flow, feeder, 0.05)
    held = at_load(flow, feeder, 1, hold=True)
    heavy, again = at_load(flow, feeder, 1), at_load(flow, feeder, 1)
    assert light.tap_operations == held.tap_operations == again.tap_operations == 0
    assert heavy.tap_operations > 10
    assert heavy.capacitor_operations == 1
    assert heavy.voltage_pu.min() > held.voltage_pu.min() + 0.03


def test_without_controls_nothing_moves():
    feeder = model("regulated")
    flow = PowerFlow(feeder, controls=False)
    at_load(flow, feeder, 0.05)
    assert at_load(flow, feeder, 1).tap_operations == 0


@pytest.mark.parametrize("name", ["regulated", "delta"])
def test_the_design_model_expects_regulators_to_move(name):
    feeder = model(name)
    kw, kvar_per_kw = stated_load(feeder)
    actual = at_load(PowerFlow(feeder), feeder, 0.7).voltage_pu
    p, q = -0.7 * kw / feeder.base_kva, -0.7 * kw * kvar_per_kw / feeder.base_kva
    moving, held = (
        np.abs(linear.voltages_pu(p, q) - actual).max()
        for linear in (linear_model(feeder), linearise(feeder, taps_held=True))
    )
    assert moving < 0.012  # a regulator's half band is 0.008
    assert moving < held


def test_vars_cannot_move_a_voltage_that_a_regulator_holds():
    feeder = model("regulated")
    moving, held = linear_model(feeder), linearise(feeder, taps_held=True)
    head = moving.nodes.index("head.1")
    assert np.abs(moving.x[head]).max() < 1e-3 * np.abs(held.x[head]).max()
    assert moving.v_target[head] == pytest.approx(122 / 120, abs=1e-3)


@pytest.mark.slow
def test_rules_do_not_fight_regulators_or_capacitors():
    feeder = add_inverters(model("regulated"), 1.0)
    readings = synthetic_readings(feeder, datetime(2024, 6, 1, tzinfo=UTC), 2 * 1440)
    result = backtest(
        feeder, readings, start="2024-06-02", hours="14-18", controllers=["none", "rules"]
    )
    none, rules = result.scores["none"], result.scores["rules"]
    assert rules.ac_objective < none.ac_objective
    assert rules.minutes_outside_band <= none.minutes_outside_band
    assert none.tap_operations > 0
    assert rules.tap_operations <= none.tap_operations
    assert rules.capacitor_operations <= none.capacitor_operations


@pytest.mark.slow
def test_vars_do_not_switch_a_capacitor_on(tmp_path):
    (tmp_path / "master.dss").write_text(
        "new circuit.a basekv=12.47\n"
        "new line.l bus1=sourcebus bus2=b r1=1 x1=2\n"
        "new load.town bus1=b kv=12.47 kw=100\n"
        "new pvsystem.field bus1=b kv=12.47 kva=1500 pmpp=1300\n"
        "new capacitor.c bus1=b kv=12.47 kvar=300 states=[0]\n"
        "new capcontrol.c capacitor=c element=line.l type=kvar on=200 off=-225\n"
    )
    feeder = amend_feeder(read_feeder(tmp_path / "master.dss"), objective={"voltage_weight": 1})
    readings = synthetic_readings(feeder, datetime(2024, 6, 1, tzinfo=UTC), 1440)
    score = backtest(feeder, readings, hours="6-13", controllers=["optimal"]).scores["optimal"]
    assert score.reactive_kvarh > 10
    assert score.capacitor_operations == 0
