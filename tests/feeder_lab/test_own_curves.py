"""Inverters that run by themselves: those without an agent, and those with an installed curve."""

import json
from itertools import islice

import numpy as np
import pytest
import yaml

from feeder_lab._cli.running import score_minutes
from feeder_lab._compose import compose_file
from feeder_lab._feeders import random_feeder
from feeder_lab._scenario import MINUTE, SyntheticScenario
from feeder_lab._sunspec.devices import Meter
from shared._curve import CURVE_STEP, Curve, CurveFile
from tests.feeder_lab.support import NOON, run, world, write_feeder
from tests.feeder_lab.test_conditions import running

pytestmark = pytest.mark.slow

PLAIN = random_feeder(5, 4, seed=1)
AGENT, CURVED, FIXED, IDLE = PLAIN.inverters
COLUMN = {site.id: column for column, site in enumerate(PLAIN.sites)}


def curve_of(site):
    q_kvar = PLAIN.inverters[site].kva * np.array([0.3, -0.05, -0.1, -0.4])
    return Curve(reference_pu=0.99, voltage_pu=(0.9, 0.97, 1.01, 1.1), q_kvar=tuple(q_kvar))


def without_agents(changes):
    sites = list(PLAIN.sites)
    for site, own in changes.items():
        inverter = PLAIN.inverters[site].model_copy(update={"agent": False, **own})
        sites[COLUMN[site]] = sites[COLUMN[site]].model_copy(update={"inverter": inverter})
    return PLAIN.model_copy(update={"sites": tuple(sites)})


MIXED = without_agents(
    {
        CURVED: {"curve": curve_of(CURVED)},
        FIXED: {"power_factor": 0.98, "excitation": "absorb"},
        IDLE: {},
    }
)


def test_without_an_agent_it_moves_at_the_ticks_towards_its_curve_or_keeps_its_power_factor():
    scenario = SyntheticScenario(world(MIXED))
    with running(scenario) as lab:
        simulation, minute = lab.simulation, scenario.minute(NOON)
        for second in range(0, 60, 10):
            before, seen_pu = simulation.q_kvar[COLUMN[CURVED]], simulation.sensed.site_pu
            simulation.step(minute, second, 10)
            miss = curve_of(CURVED).kvar(seen_pu[COLUMN[CURVED]]) - before
            assert abs(miss) > 0.01 * PLAIN.inverters[CURVED].kva
            moved = simulation.q_kvar[COLUMN[CURVED]] - before
            assert moved == pytest.approx(CURVE_STEP * miss * (second in (20, 50)))
        assert simulation.q_kvar[COLUMN[FIXED]] == pytest.approx(
            -0.20306 * minute.pv_kw[COLUMN[FIXED]], rel=1e-4
        )
        assert (simulation.q_kvar[COLUMN[IDLE]], minute.pv_kw[COLUMN[FIXED]] > 0) == (0, True)
        assert [type(device) for device in simulation.devices(COLUMN[CURVED])] == [Meter]


def test_a_mixed_fleet_is_scored_and_its_meters_send_the_voltages_that_no_agent_does():
    with running(SyntheticScenario(world(MIXED))) as lab:
        list(islice(lab.minutes(), 10))  # the backtest starts settled
        lab.start += 10 * MINUTE
        scores = score_minutes(lab, 10, lambda: None).scores
        sent = set(lab.meters.table("site", "voltage_pu")["site"])
        assert sent == COLUMN.keys() - {AGENT}
    assert scores["none"].reactive_kvarh > 0
    assert scores["rules"].reactive_kvarh == pytest.approx(scores["none"].reactive_kvarh, rel=0.01)


def test_only_an_agent_gets_a_container_and_a_token():
    document = yaml.safe_load(compose_file(world(MIXED), "lab", ".", [], {}))
    assert [name for name in document["services"] if "agent" in name] == [f"agent-{AGENT}"]
    assert not [name for name in document["volumes"] if CURVED in name]


def test_a_demo_needs_an_agent(tmp_path):
    path = write_feeder(tmp_path / "f.json", without_agents({site: {} for site in PLAIN.inverters}))
    assert "none to run" in run("kernelvar-lab", "demo", "--feeder", path, status=1).stderr


def test_a_device_follows_the_curve_that_the_agents_command_installs_until_restored(tmp_path):
    curve, path = curve_of(AGENT), tmp_path / "curves.json"
    path.write_text(CurveFile(feeder=PLAIN.name, curves={AGENT: curve}).model_dump_json())
    scenario = SyntheticScenario(world(PLAIN, "exact"))
    with running(scenario) as lab:
        simulation = lab.simulation

        def after(*words):
            more = f"127.0.0.1:{lab.ports[AGENT]}", "--json", "--backup-file", tmp_path / "backup"
            report = json.loads(run("kernelvar-agent", "curve", *words, *more).stdout)
            for _ in range(40):
                simulation.step(scenario.minute(NOON), 0, 10)
            return report, simulation.q_kvar[COLUMN[AGENT]], simulation.voltage_pu[COLUMN[AGENT]]

        report, q_kvar, voltage_pu = after(
            "install", path, "--site", AGENT, "--vref", "moves-points"
        )
        assert (report["vref_percent"], report["warnings"]) == (99, [])
        assert q_kvar == pytest.approx(curve.kvar(voltage_pu), rel=2e-3)
        assert after("restore")[1] == 0
