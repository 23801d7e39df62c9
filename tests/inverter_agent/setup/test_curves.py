"""`kernelvar-agent curve`, over real sockets."""

import json
import sys
import threading

import numpy as np
import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from inverter_agent._cli import main
from inverter_agent._drivers.record import Record
from shared._curve import Curve, CurveFile
from shared._inverter import InverterLimits
from tests.inverter_agent import sunspec_devices as sunspec
from tests.inverter_agent.setup.volt_var_device import VoltVar, inverter
from tests.kernelvar.design.curve_exports.support import random_curve

CURVE = Curve(reference_pu=1.02, voltage_pu=(0.97, 1.01, 1.03, 1.05), q_kvar=(4.4, 1, -0.5, -3.6))
OTHER = Curve(voltage_pu=(0.96, 0.99, 1.01, 1.04), q_kvar=(3, 1, -1, -3))  # a straight line
DONE, FAILED = 1, 2


class Commands:
    """Each gives its JSON report, or the text of its error."""

    def __init__(self, server, folder, monkeypatch, capsys):
        self.server, self.folder, self._patch, self._output = server, folder, monkeypatch, capsys

    def run(self, command, *options):
        words = ["kernelvar-agent", "curve", *command, self.server.address, "--json", *options]
        self._patch.setattr(sys, "argv", list(map(str, words)))
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code or json.loads(self._output.readouterr().out)

    def install(self, *options, curve=CURVE, kva=10, site="roof"):
        file = CurveFile(feeder="town", curves={"roof": curve}, ratings_kva={"roof": kva})
        (path := self.folder / "curves.json").write_text(file.model_dump_json())
        return self.run(["install", path], "--site", site, *options)

    def show(self, *options):
        return self.run(["show"], *options)

    def restore(self, *options):
        return self.run(["restore"], *options)

    def backups(self):
        return list(self.folder.glob("state/kernelvar/*.curve.json"))

    def live(self):
        """As the SunSpec Alliance's own client reads it: model 705, its volts and its percents."""
        client = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", self.server.port, timeout=60)
        client.scan()
        client.disconnect()
        curve = (model := client.models[705][0]).Crv[0]
        pairs = curve.Pt[: curve.ActPt.value]
        return model, [pair.V.cvalue for pair in pairs], [pair.Var.cvalue for pair in pairs]


@pytest.fixture
def commands(serve, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("inverter_agent._drivers.sunspec.model._READ_BACK_S", 0.03)
    return lambda model: Commands(serve(model.device), tmp_path, monkeypatch, capsys)


def refusing(model, *names, code=3):
    places = {model.address(name) for name in names}
    model.device.before = lambda request: (
        code if request.words and request.address in places else None
    )


def ignoring(model, name):
    """It acknowledges the write, and keeps its value."""
    after, raw = model.device.after, model[name]
    model.device.after = lambda request: (model.set(**{name: raw}), after(request))


@pytest.mark.slow
@pytest.mark.parametrize(("curves", "pairs"), [(2, 4), (8, 20)])
def test_install_and_restore_leave_every_register_as_it_was(commands, curves, pairs):
    model = inverter(curves=curves, pairs=pairs, RvrtTms=600)
    agent, before = commands(model), model.settings()
    report = agent.install()
    assert (report["result"], report["largest_error_kvar"]) == ("installed", 0)
    assert (report["voltage_pu"], report["q_kvar"]) == ([*CURVE.voltage_pu], [*CURVE.q_kvar])
    read, volts, percents = agent.live()
    assert (volts, percents) == ([97, 101, 103, 105], [44, 10, -5, -36])
    live = {name: point.cvalue for name, point in read.Crv[0].points.items()}
    assert (
        live.items() >= {"DeptRef": 3, "Pri": 0, "VRef": 100, "VRefAutoEna": 0, "RspTms": 5}.items()
    )
    assert (read.Ena.value, read.RvrtTms.value) == (1, 0)
    assert agent.restore()["result"] == "restored"
    assert (model.settings(), agent.backups()) == (before, [])
    assert "no earlier curve" in agent.restore()


@pytest.mark.slow
def test_a_second_install_keeps_the_first_backup_and_a_repeat_writes_nothing(commands):
    model = inverter(Ena=0)
    agent, before = commands(model), model.settings()
    agent.install()
    assert agent.install(curve=OTHER)["q_kvar"] == [3, 1, -1, -3]
    model.device.requests.clear()
    assert agent.install(curve=OTHER)["result"] == "unchanged"
    assert model.device.writes() == []
    assert commands(model).restore()["enabled"] is False  # at another address
    assert model.settings() == before


def test_the_backup_is_on_disk_before_the_first_write_or_nothing_is_written(commands, tmp_path):
    model, seen = inverter(RvrtTms=600), []
    agent = commands(model)
    (tmp_path / "file").touch()
    assert "file" in agent.install("--backup-file", tmp_path / "file/backup.json")
    assert model.device.writes() == []
    model.device.before = lambda request: request.words and seen.append(len(agent.backups()))
    agent.install()
    assert set(seen) == {1}


def test_a_damaged_backup_or_another_inverters_is_neither_used_nor_lost(commands, tmp_path):
    option, other = ("--backup-file", path := tmp_path / "backup.json"), inverter(serial="43")
    commands(inverter()).install(*option)
    for text, message in [(path.read_text(), "backup of Maker 42"), ("{", "is damaged")]:
        path.write_text(text)
        assert message in commands(other).restore(*option)
        assert message in commands(other).install(*option)
        assert (path.read_text(), other.device.writes()) == (text, [])


def test_dry_runs_and_show_write_nothing(commands):
    model = inverter(RvrtTms=600)
    agent = commands(model)
    report = agent.install("--dry-run")
    assert (report["result"], report["q_kvar"]) == ("dry run", [*CURVE.q_kvar])
    shown = agent.show()
    assert (shown["percent_of"], shown["q_kvar"]) == ("VarMax", [1.5, 0, 0, -1.2])
    assert [text[:13] for text in shown["warnings"]] == ["a reversion t", "automatic VRe"]
    assert (model.device.writes(), agent.backups()) == ([], [])
    agent.install()
    model.device.requests.clear()
    assert agent.restore("--dry-run")["q_kvar"] == shown["q_kvar"]
    assert (model.device.writes(), len(agent.backups())) == ([], 1)


def test_show_sees_vars_that_are_not_on_the_curve(commands):
    model = inverter()
    agent = commands(model)
    agent.install()
    shown = agent.show()
    assert (shown["curve_kvar"], shown["measured_kvar"]) == (pytest.approx(1.85), 0)
    assert shown["warnings"] == ["the inverter's vars are not on its curve at this moment"]
    model.device.set(701, Var=1800)
    assert agent.show()["warnings"] == []


@pytest.mark.parametrize("seed", range(6))
def test_the_reported_error_is_that_of_the_registers(commands, seed):
    curve = random_curve(InverterLimits(kva=10, max_inject_kvar=5, max_absorb_kvar=4), seed)
    model = inverter(V_SF=-(seed % 3), DeptRef_SF=-(seed % 2), pairs=3 if seed > 3 else 4)
    agent = commands(model)
    report = agent.install("--max-error-percent", 100, curve=curve)
    _, volts, percents = agent.live()
    voltage_pu = np.linspace(0.8, 1.2, 400_001)
    held_kvar = np.interp(100 * voltage_pu, volts, percents) / 10
    error_kvar = np.abs(held_kvar - curve.kvar(voltage_pu)).max()
    assert report["largest_error_kvar"] == pytest.approx(error_kvar, abs=1e-3)
    assert max(map(abs, percents)) <= 10 * max(map(abs, curve.q_kvar))


def test_too_few_points_do_for_a_straight_line_only(commands):
    agent = commands(inverter(pairs=2))
    assert "With its 2 points" in agent.install()
    assert agent.install(curve=OTHER)["voltage_pu"] == [0.96, 1.04]


def test_a_base_that_the_inverter_lacks_gives_way(commands):
    model = inverter()
    model.adopts = lambda n: (
        model.set(AdptCrvRslt=FAILED) if model[f"{n}DeptRef"] == 3 else model.adopt(n)
    )
    agent = commands(model)
    report = agent.install()
    assert (report["percent_of"], agent.live()[2]) == ("WMax", [55, 12.5, -6.25, -45])


def test_vars_come_before_active_power_only_if_the_user_says_so(commands):
    model = inverter()
    refusing(model, "3Pri")
    agent, before = commands(model), model.settings()
    assert "--priority reactive accepts that" in agent.install()
    assert model.settings() == before
    (warning,) = agent.install("--priority", "reactive")["warnings"]
    assert "from 1.05 pu up, they leave 93% of the rating" in warning


def test_uneven_var_limits_as_the_base_bend_the_curve_and_that_is_reported(commands):
    model = inverter()
    refusing(model, "3DeptRef")
    report = (agent := commands(model)).install()
    assert (report["percent_of"], agent.live()[2]) == ("VarMax", [88, 20, -12.5, -90])
    assert report["largest_error_kvar"] == pytest.approx(1 - 1.5 * 20 / 32.5, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "vref", "volts"),
    [
        (["--vref", "moves-points"], 102, [95, 99, 101, 103]),
        (["--vref", "leaves-points"], 102, [97, 101, 103, 105]),
        (["--nominal-voltage-v", 241.5], 100, [101.85, 106.05, 108.15, 110.25]),
        (["--nominal-voltage-v", 230 * 3**0.5], 100, [97, 101, 103, 105]),
    ],
)
def test_vref_and_the_feeders_nominal_voltage(commands, options, vref, volts):
    agent = commands(inverter())
    assert agent.install(*options)["voltage_pu"] == pytest.approx(CURVE.voltage_pu)
    read, held, _ = agent.live()
    assert (read.Crv[0].VRef.cvalue, held) == (vref, pytest.approx(volts))
    assert agent.show(*options)["voltage_pu"] == pytest.approx(CURVE.voltage_pu)


def test_restore_follows_scale_factors_that_have_changed(commands):
    model = inverter()
    (agent := commands(model)).install()
    model.set(V_SF=-1)
    agent.restore()
    assert agent.live()[1] == [92, 97, 103, 107]


def test_optional_points_may_be_absent_and_the_earlier_curve_empty(commands):
    model = inverter(Ena=0, RvrtTms=0xFFFF, RvrtRem=0xFFFF)
    absent = dict.fromkeys(("Pri", "VRef", "VRefAutoEna", "VRefAutoTms", "RspTms"), 0xFFFF)
    for number in (1, 2, 3):
        model.set(number, ActPt=0, V1=0xFFFF, **absent)
    refusing(model, "RvrtTms", *(f"3{name}" for name in absent))
    agent = commands(model)
    assert "--priority reactive accepts that" in agent.install()
    report = agent.install("--vref", "moves-points", "--priority", "reactive")
    assert (agent.live()[1], len(report["warnings"])) == ([97, 101, 103, 105], 2)
    assert "volt-var is off as before" in agent.restore()["warnings"][0]
    assert model["Ena"] == 0


def test_a_slow_adoption_is_awaited_past_the_failure_of_an_earlier_one(commands):
    model = inverter(AdptCrvReq=3, AdptCrvRslt=FAILED)
    model.adopts = lambda number: threading.Timer(0.3, model.adopt, [number]).start()
    assert commands(model).install("--wait-s", 60)["result"] == "installed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message", "backups"),
    [
        (
            lambda m: setattr(m, "adopts", lambda _: m.set(AdptCrvRslt=FAILED)),
            "refused to adopt",
            0,
        ),
        (lambda m: setattr(m, "adopts", lambda _: m.set(AdptCrvRslt=DONE)), "calls it done", 1),
        (lambda m: setattr(m, "adopts", lambda _: None), "is still at it", 1),
        (lambda m: refusing(m, "3V4"), "illegal value", 0),
        (lambda m: refusing(m, "Ena", code=4), "device failure", 0),
        (lambda m: ignoring(m, "Ena"), "ignored the write of Ena", 0),
        (lambda m: ignoring(m, "RvrtTms"), "ignored the write of RvrtTms", 0),
        (lambda m: ignoring(m, "3Var1"), "does not hold the curve", 0),
        (lambda m: ignoring(m, "3VRefAutoEna"), "does not hold the curve", 0),
        (lambda m: m.set(RvrtRem=500), "timer runs on", 0),
    ],
)
def test_a_failed_install_is_undone(commands, fault, message, backups):
    model = inverter(sunspec.model_704(PFWInjEna=1), Ena=0, RvrtTms=600)
    fault(model)
    agent, before = commands(model), model.settings()
    error = agent.install("--replace-modes", "--wait-s", 0)
    assert message in error
    assert "as before" in error
    assert (model.settings(), len(agent.backups())) == (before, backups)


@pytest.mark.slow
def test_an_inverter_that_dies_after_any_write_can_be_restored(commands):
    def dying(count):
        model = inverter(sunspec.model_704(PFWInjEna=1), Ena=0, RvrtTms=600)
        model.device.before = lambda _: 4 if len(model.device.writes()) > count else None
        return model

    for count in range(100):
        model = dying(count)
        agent, before = commands(model), model.settings()
        if isinstance(error := agent.install("--replace-modes"), dict):
            break
        assert "run `kernelvar-agent curve restore`" in error
        assert (agent.restore()[:6], len(agent.backups())) == ("Error:", 1)
        model.device.before = lambda _: None
        agent.restore()
        assert model.settings() == before
    assert 0 < count < 99


def test_another_var_mode_is_switched_off_only_when_asked_and_comes_back(commands):
    model = inverter(sunspec.model_704(PFWAbsEna=1, VarSetEna=1), (126, {"ModEna": 3}), Ena=0)
    agent, before = commands(model), model.settings()
    assert "fixed power factor (model 704), a var setpoint (model 704)" in agent.install()
    assert model.device.writes() == []
    assert len(agent.install("--replace-modes")["switched_off"]) == 3
    points = [(704, "PFWAbsEna"), (704, "VarSetEna"), (126, "ModEna")]
    assert [model.device.get(*point) for point in points] == [0, 0, 2]
    agent.restore()
    assert model.settings() == before


def test_an_inverter_that_an_agent_holds_is_left_alone(commands, connect, tmp_path):
    model = inverter()
    (agent := commands(model)).install()
    driver = connect(agent.server, record=Record(path := tmp_path / "record"))
    driver.write(2.0)
    model.device.requests.clear()
    for command in (agent.restore, lambda *more: agent.install("--replace-modes", *more)):
        assert "An agent has this inverter" in command("--record-file", path)
        assert "another controller is at work" in command()  # as from another machine
    assert model.device.writes() == []
    driver.release()
    assert agent.restore("--record-file", path)["result"] == "restored"


@pytest.mark.parametrize(
    ("device", "options", "changes", "message"),
    [
        ({}, [], {"site": "barn"}, "no curve for site 'barn'; its sites include 'roof'"),
        ({}, [], {"kva": 7.6}, "it is for 7.6 kVA, and the inverter has 10"),
        ({}, ["--serial-number", 7], {}, "This is Maker 42, not serial number 7"),
        ({}, ["--nominal-voltage-v", 277], {}, "nominal is 230 V, far from 277 V"),
        (
            {"ratings": {"VarMaxAbsRtg": 2500}},
            [],
            {},
            "absorbs up to 3.6 kvar, and the inverter 2.5",
        ),
        ({"ratings": {"VNomRtg": 600}}, [], {}, "voltage is far from its nominal"),
        ({"ratings": {"VAMaxRtg": None, "WMaxRtg": None}}, [], {}, "shows no rating"),
        ({"curves": 1}, [], {}, "all are read-only"),
        ({"V_SF": -0x8000}, [], {}, "no scale factors"),
        ({"V_SF": -3}, [], {}, "would be off the curve"),
        ({"V_SF": 1}, [], {}, "would be off the curve"),
        ({"Ena": 0xFFFF}, [], {}, "no usable model 705"),
    ],
)
def test_what_cannot_be_right_is_refused_before_any_write(
    commands, device, options, changes, message
):
    agent = commands(model := inverter(**device))
    assert message in agent.install(*options, **changes)
    assert (model.device.writes(), agent.backups()) == ([], [])


def test_the_spare_curve_is_neither_read_only_nor_the_one_to_revert_to(commands):
    model = inverter(curves=4, RvrtCrv=3)
    model.set(4, ReadOnly=1)
    commands(model).install()
    assert model["AdptCrvReq"] == 2


def test_an_inverter_without_705_and_a_file_of_another_kind(commands, tmp_path):
    model = inverter()
    model.device = sunspec.older_inverter((126, {"ModEna": 0}))
    agent = commands(model)
    assert "no SunSpec model 705. It has the older model 126" in agent.install()
    (tmp_path / "rules.json").write_text('{"feeder": "town", "rules": {}}')
    assert "curves: Field required" in agent.run(["install", tmp_path / "rules.json"])


def test_the_emulators_map(commands, reference_data):
    model = VoltVar(sunspec.dump(reference_data, "emulated_der_700_series"), 40363, 3, 4)
    agent, before = commands(model), model.settings()
    shown = agent.show()
    assert (shown["enabled"], shown["response_time_s"]) == (False, 0.6)
    assert shown["voltage_pu"] == [0.92, 0.967, 1.03, 1.07]
    assert shown["q_kvar"] == [1.32, 0, 0, -1.32]
    assert agent.install()["largest_error_kvar"] == 0
    assert agent.live()[1:] == ([97, 101, 103, 105], [44, 10, -5, -36])
    agent.restore()
    assert model.settings() == before
