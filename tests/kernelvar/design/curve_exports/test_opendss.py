"""The script, as OpenDSS's own InvControl runs it."""

import numpy as np
import pandas as pd
import pytest

from feeder_lab._synthetic import synthetic_readings
from kernelvar import backtest, readings_from_frame
from kernelvar._design.curves.exports.opendss import feeder_script_path, write_opendss
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._feeder.schema import stated_load
from kernelvar._feeder.topology import network_of, sources_of, voltage_probes
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.nominal_load import KVA_PER_KW, nominal_load_kw
from kernelvar._grid.opendss.engine import lend_engine, phasors
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._importers.opendss.homes import pair_legs
from shared._curve import CURVE_STEP, Curve
from tests.kernelvar.design.curve_exports.support import random_curves
from tests.kernelvar.grid.support import MODEL_NAMES, edited_model, fork, line, model
from tests.kernelvar.support import MIDNIGHT, small_feeder

HELD = ("batchedit regcontrol..* enabled=no", "batchedit capcontrol..* enabled=no")


class OpenDss:
    def __init__(self, *commands):
        self.engine = lend_engine(self)
        self.run(*commands)

    def run(self, *commands):
        for command in commands:
            self.engine.Text.Command(command)
        return self

    def voltages_pu(self, feeder):
        circuit = self.engine.Circuit
        assert self.engine.Solution.Converged()
        volts = dict(zip(circuit.AllNodeNames(), phasors(circuit.AllBusVolts()), strict=True))
        return np.array(
            [
                abs(volts[f"{p.bus}.{p.nodes[0]}"] - volts.get(f"{p.bus}.{p.nodes[1]}", 0))
                / (1000 * p.base_kv)
                for p in voltage_probes(network_of(feeder), sources_of(feeder))
            ]
        )

    def solve_at(self, feeder, powers):
        """`powers` has a row for each site."""
        for site in feeder.sites:
            kw, kvar, pv_kw = powers.loc[site.id, ["load_kw", "load_kvar", "pv_kw"]]
            shares = {load.id: x for load, x in zip(site.loads, site.load_shares, strict=True)}
            rest_kvar = kvar - kw * sum(shares.values()).imag
            for name, share in (shares or {site.id: 1}).items():
                own_kvar = kw * share.imag + rest_kvar * share.real
                self.run(f"edit load.{name} kw={kw * share.real} kvar={own_kvar}")
            if site.inverter:
                sun = pv_kw * KVA_PER_KW / site.inverter.kva
                self.run(f"edit pvsystem.kernelvar_{site.id} irradiance={sun}")
        self.run("solve")

    def kvar(self, site):
        self.engine.Circuit.SetActiveElement(f"pvsystem.kernelvar_{site}")
        return -phasors(self.engine.CktElement.Powers()).imag.sum()


def settle(feeder, curves, sun=1.0):
    """Our own power flow at nominal load, with taps held: its voltages, and kvar by site."""
    flow, load_kw = PowerFlow(feeder, controls=False), nominal_load_kw(feeder)
    load_kvar, q_kvar = load_kw * stated_load(feeder)[1], np.zeros(len(feeder.sites))
    pv_kw = np.array([sun * s.inverter.kva / KVA_PER_KW if s.inverter else 0 for s in feeder.sites])
    for _ in range(200):
        state = flow.solve(pv_kw - load_kw, q_kvar - load_kvar, load_kw=load_kw)
        move = -q_kvar
        for at, site in enumerate(feeder.sites):
            voltage = state.site_voltage_pu[at]
            if site.id in curves:
                move[at] += site.inverter.clip_kvar(curves[site.id].kvar(voltage), pv_kw[at])
            elif site.inverter:
                move[at] += site.inverter.own_kvar(voltage, pv_kw[at])
        if np.abs(move).max() < 1e-4:
            return state.voltage_pu, dict(zip((s.id for s in feeder.sites), q_kvar, strict=True))
        q_kvar = q_kvar + CURVE_STEP * move
    raise AssertionError("the curves do not settle")


def exported(folder, feeder, curves):
    """The whole feeder's script, up to its first solution."""
    path = folder / "my curves.dss"
    write_opendss(feeder, curves, path)
    whole = feeder_script_path(path)
    whole.write_text(whole.read_text().removesuffix("solve\n"))
    return OpenDss(f'redirect "{whole}"', *HELD)


def assert_alike(dss, feeder, curves, sun=1.0):
    voltage_pu, q_kvar = settle(feeder, curves, sun)
    dss.run(f"batchedit pvsystem.kernelvar_.* irradiance={sun}", "solve")
    assert dss.voltages_pu(feeder) == pytest.approx(voltage_pu, abs=5e-5)
    for site, inverter in feeder.inverters.items():
        assert dss.kvar(site) == pytest.approx(q_kvar[site], abs=2e-3 * inverter.kva), site
    return q_kvar


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"max_inject_kvar": 90, "max_absorb_kvar": 30},
        {"max_inject_kvar": 0},
        {"max_absorb_kvar": 0},
        {"min_active_kw": 50},
    ],
    ids=str,
)
def test_a_hand_written_feeder_from_night_to_full_sun(tmp_path, limits):
    feeder = small_feeder(limits)
    curves = random_curves(small_feeder(), centre_pu=(0.99, 1.0))  # so some pass the limits
    dss = exported(tmp_path, feeder, curves)
    outputs = [assert_alike(dss, feeder, curves, sun) for sun in (0.0, 0.4, 1.08, 0.1)]
    assert max(abs(kvar) for output in outputs for kvar in output.values()) > 10


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_imported_feeders_with_every_kind_of_connection(tmp_path, name):
    feeder = add_inverters(model(name))
    curves = random_curves(feeder)
    assert_alike(exported(tmp_path, feeder, curves), feeder, curves, sun=0.6)


def test_a_home_of_several_loads(tmp_path):
    more = "New Load.fridge phases=1 bus1=home2.2 kv=0.12 kw=4 pf=0.8"
    feeder = add_inverters(pair_legs(edited_model(tmp_path, "services", add=more).feeder)[0])
    assert any(site.loads and site.inverter for site in feeder.sites)
    curves = random_curves(feeder)
    assert_alike(exported(tmp_path, feeder, curves), feeder, curves, sun=0.6)


@pytest.mark.parametrize("name", ["hand-written", "services"])
@pytest.mark.slow
def test_tuned_curves_give_the_backtests_voltages_and_vars(tmp_path, name):
    feeder = small_feeder() if name == "hand-written" else add_inverters(model(name))
    table = synthetic_readings(feeder, MIDNIGHT, 37 * 60, seed=1).sites
    keys = [table["time"].dt.floor("15min"), "site"]
    means = table.groupby(keys, observed=True)[["load_kw", "load_kvar", "pv_kw"]].mean()
    readings = readings_from_frame(means.reset_index().assign(interval_s=900), feeder)
    start = MIDNIGHT + pd.Timedelta(hours=36)
    window = {"start": start, "end": start + pd.Timedelta(minutes=15)}
    result = backtest(feeder, readings, **window, controllers=["volt-var-tuned"])
    curves = result._record.traces["volt-var-tuned"].cycle.curves
    assert curves.keys() == feeder.inverters.keys()

    dss = exported(tmp_path, feeder, curves)
    dss.solve_at(feeder, means.loc[start])
    score, voltage_pu = result.scores["volt-var-tuned"], dss.voltages_pu(feeder)
    extremes = (score.min_voltage_pu, score.max_voltage_pu)
    assert (voltage_pu.min(), voltage_pu.max()) == pytest.approx(extremes, abs=5e-5)
    for row in result.setpoints().query("controller == 'volt-var-tuned'").itertuples():
        kva = feeder.inverters[row.site].kva
        assert dss.kvar(row.site) == pytest.approx(row.q_kvar, abs=2e-3 * kva)


def test_the_script_replaces_the_pv_and_its_control_in_the_users_own_model(tmp_path):
    """The bus `vee` has nodes 2 and 3 only, and the inverter there is between them."""
    more = """
        New Line.vee phases=2 bus1=pole.3.2 bus2=vee.3.2 r1=4 x1=9 length=1
        New PVSystem.farm phases=1 conn=delta bus1=vee.2.3 kv=12.47 kva=300 pmpp=200
        New XYCurve.old npts=2 xarray=[0.5 1.5] yarray=[1 1]
        New InvControl.old mode=voltvar vvc_curve1=old
    """
    feeder = edited_model(tmp_path, "services", add=more).feeder
    curves = random_curves(feeder)
    write_opendss(feeder, curves, tmp_path / "curves.dss")
    dss = OpenDss(
        *(f'redirect "{tmp_path / name}"' for name in ("edited.dss", "curves.dss")),
        "batchedit load..* model=1 vminpu=0.1 vmaxpu=2",
    )
    assert len(curves) == 3
    assert_alike(dss, feeder, curves, sun=0.7)


def test_the_steepest_curve_settles_and_stays_level_past_its_ends(tmp_path):
    feeder = parse_feeder(fork(lines=[line("s", "a"), line("a", "b", 3, 70), line("a", "c")]))
    steep = Curve(voltage_pu=(0.97, 0.99, 0.99, 1.01), q_kvar=(110, 0, 0, -110))  # a gain of 4
    assert_alike(exported(tmp_path, feeder, {"farm": steep}), feeder, {"farm": steep}, sun=0.3)
    low = Curve(voltage_pu=(0.88, 0.93, 0.93, 0.95), q_kvar=(20, 0, 0, -20))
    q_kvar = assert_alike(exported(tmp_path, feeder, {"farm": low}), feeder, {"farm": low}, sun=0.3)
    assert q_kvar["farm"] == pytest.approx(-20, abs=1e-3)


@pytest.mark.parametrize(
    "own",
    [
        {"curve": "default"},
        {"power_factor": 0.95, "excitation": "absorb"},
        {"power_factor": 0.8, "excitation": "inject"},
    ],
    ids=str,
)
def test_an_inverter_without_an_agent_runs_its_own_settings(tmp_path, own):
    document = fork(source={"bus": "s", "voltage_pu": 1.04})
    document["sites"][1]["inverter"] = {"kva": 200, "agent": False, **own}
    feeder = parse_feeder(document)
    curves = random_curves(feeder)
    assert abs(assert_alike(exported(tmp_path, feeder, curves), feeder, curves)["shop"]) > 20


def test_names_that_opendss_would_misread_change_nothing(tmp_path):
    def voltages(first, second, name):
        document = fork(name=name, lines=[line("s", "a"), line("a", "b"), line("a", "c", 5, 6)])
        document["lines"][1]["to"] = document["sites"][0]["bus"] = first
        document["lines"][2]["to"] = document["sites"][1]["bus"] = second
        document["sites"][0]["id"], document["sites"][1]["id"] = first, second
        feeder = parse_feeder(document)
        write_opendss(feeder, random_curves(feeder), tmp_path / "curves.dss")
        dss = OpenDss(f'redirect "{tmp_path / "curves-feeder.dss"}"')
        return dss.engine.Circuit.AllBusMagPu()

    plain = voltages("b", "c", "fork")
    assert voltages("Mill", "mill", "fork") == pytest.approx(plain)
    assert voltages("s.1", 'Café kw=9 "!', "Föhr (north)") == pytest.approx(plain)
