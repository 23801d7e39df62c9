"""The lab's feeder, sensors and meters are those of a backtest in the same conditions."""

from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import timedelta
from itertools import islice

import numpy as np
import pandas as pd
import pytest

from feeder_lab._cli.running import score_minutes
from feeder_lab._clock_server import ClockServer
from feeder_lab._feeders import random_feeder
from feeder_lab._lab import Lab
from feeder_lab._meters import reported_history
from feeder_lab._scenario import MINUTE, ReplayScenario, SyntheticScenario
from feeder_lab._simulation import DeviceKind
from feeder_lab._synthetic import synthetic_readings
from inverter_agent import DriverConfig
from inverter_agent._drivers.sunspec.driver import SunSpecDriver
from kernelvar._backtest.run import backtest
from kernelvar._grid.flow_meters import flow_shares
from tests.feeder_lab.support import NOON, world

FEEDER = random_feeder(4, 2, seed=1)
SITE = next(iter(FEEDER.inverters))
MIDNIGHT = NOON + timedelta(hours=12)
RESOLUTION_PU = 0.1 / 277


class Sent(list):
    """Stands where the lab's feed to the operator does."""

    add = list.extend

    def send(self):
        pass

    def table(self, key, field):
        rows = pd.DataFrame([row for row in self if key in row and field in row])
        return rows.assign(time=pd.to_datetime(rows["time"]))


@contextmanager
def running(scenario, start=NOON, kind=None):
    with (
        ClockServer(start) as clock,
        closing(Lab(scenario, start, clock, kind or DeviceKind())) as lab,
    ):
        lab.listen("127.0.0.1", 0)
        lab.meters = Sent()
        yield lab


def driver(lab):
    return closing(SunSpecDriver(DriverConfig(device=f"127.0.0.1:{lab.ports[SITE]}")))


def wide(table, key, field):
    return table.astype({key: str}).pivot(index="time", columns=key, values=field).dropna(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("integers", [False, True])
def test_an_inverter_shows_what_the_history_would_have_to_a_tenth_of_a_volt(integers):
    scenario = SyntheticScenario(world(FEEDER, seed=1))
    history = reported_history(scenario, NOON + 20 * MINUTE).between(NOON)
    column = [site.id for site in FEEDER.sites].index(SITE)
    shown, true = [], []
    with running(scenario, kind=DeviceKind(integers=integers)) as lab, driver(lab) as device:
        for minute in range(20):
            lab.simulation.step(scenario.minute(NOON + minute * MINUTE), 40, 10)
            shown.append(device.read().voltage_pu)
            true.append(lab.simulation.voltage_pu[column])
    expected = wide(history.telemetry, "site", "voltage_pu")[SITE].to_numpy()
    steps, errors = np.divide(shown, RESOLUTION_PU), np.subtract(shown, true)
    assert shown == pytest.approx(expected, abs=0.51 * RESOLUTION_PU)
    assert steps == pytest.approx(steps.round(), abs=0.01)
    assert errors.mean() == pytest.approx(scenario.ground_truth.site_bias_pu[column], abs=4e-4)
    assert 2e-4 < errors.std() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("conditions", ["exact", "field"])
def test_live_readings_go_on_where_the_history_ends(conditions):
    scenario = SyntheticScenario(world(FEEDER, conditions))
    history = reported_history(scenario, NOON + 5 * MINUTE).between(NOON)
    with running(scenario) as lab:
        list(islice(lab.minutes(), 5))
    noise_pu = 0.003 if conditions == "field" else 1e-6
    for key, field, tolerance in [
        ("site", "load_kw", 1e-9),
        ("site", "load_kvar", 1e-9),
        ("site", "voltage_pu", noise_pu),
        ("bus", "voltage_pu", 1e-6),
    ]:
        expected = wide(history.tables()[key], key, field)
        live = wide(lab.meters.table(key, field), key, field).loc[expected.index]
        assert list(live) == list(expected) != []
        assert live.to_numpy() == pytest.approx(expected.to_numpy(), abs=tolerance)


@pytest.mark.slow
def test_slow_meters_send_the_days_means_at_midnight_and_lines_every_minute():
    scenario, start = SyntheticScenario(world(FEEDER, "sparse")), MIDNIGHT - 2 * MINUTE
    assert reported_history(scenario, start).sites["time"].max() < MIDNIGHT - timedelta(days=1)
    with running(scenario, start) as lab:
        minutes = lab.minutes()
        list(islice(minutes, 2))
        assert not [row for row in lab.meters if "site" in row]
        list(islice(minutes, 2))
    means = lab.meters.table("site", "load_kw")
    true = scenario.readings(MIDNIGHT, MIDNIGHT).between(MIDNIGHT - timedelta(days=1)).sites
    assert (len(means), set(means["interval_s"])) == (4 * 96, {900})
    assert means["load_kw"].mean() == pytest.approx(true["load_kw"].mean(), rel=0.002)
    first = scenario.minute(start)
    flows = lab.meters.table("line", "flow_kw")["flow_kw"]
    assert len(flows) == 3 * 4
    assert flows[:3].tolist() == pytest.approx(
        flow_shares(FEEDER, FEEDER.flow_meters) @ first.load_kw
    )


@pytest.mark.slow
def test_a_replay_takes_the_supply_that_was_measured():
    readings = synthetic_readings(FEEDER, NOON, 3)
    measured = [1.02, 1.023, 1.019]
    times = pd.date_range(NOON, periods=3, freq="min")
    voltages = pd.DataFrame({"time": times, "bus": "b0", "voltage_pu": measured})
    with running(
        ReplayScenario(world(FEEDER, "exact"), replace(readings, voltages=voltages))
    ) as lab:
        shown = [lab.simulation.sensed.meter_pu[0] for _ in lab.minutes()]
    assert shown == pytest.approx(measured, abs=1e-6)


@pytest.mark.slow
def test_both_ticks_of_a_minute_are_scored_in_the_labs_conditions():
    scenario, wanted = SyntheticScenario(world(FEEDER, seed=2)), {}
    with running(scenario) as lab, driver(lab) as device:
        step = lab.simulation.step

        def step_then_tick(minute, elapsed_s, step_s):
            step(minute, elapsed_s, step_s)
            if elapsed_s in (10, 40):
                tick = minute.start + timedelta(seconds=elapsed_s + 5)
                wanted[tick] = device.write(-20.0 if elapsed_s == 10 else 10.0)

        lab.simulation.step = step_then_tick
        live = score_minutes(lab, 3, lambda: None)
    table = pd.DataFrame({SITE: wanted}).reindex(columns=list(FEEDER.inverters), fill_value=0.0)
    offline = backtest(
        FEEDER,
        scenario.readings(NOON, NOON + 3 * MINUTE),
        start=NOON,
        controllers=["volt-var"],
        applied={"rules": table},
        conditions="field",
        seed=2,
    )
    rating = sum(inverter.kva for inverter in FEEDER.inverters.values())
    assert live.scores["rules"].move_percent == pytest.approx(100 * 30 / rating * 5 / 6, rel=1e-3)
    for name, score in offline.scores.items():
        assert live.scores[name].ac_objective == pytest.approx(score.ac_objective, rel=1e-6)
