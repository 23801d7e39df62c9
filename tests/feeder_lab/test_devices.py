"""The lab's devices, as seen by pysunspec2, the SunSpec Alliance's own client."""

import struct
from contextlib import closing

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from feeder_lab._errors import LabError
from feeder_lab._sunspec.devices import ControlModel, Meter, SunSpecInverter
from feeder_lab._sunspec.layout import LAYOUTS
from feeder_lab._sunspec.server import ModbusServer
from inverter_agent import DriverConfig
from inverter_agent._drivers.sunspec.driver import SunSpecDriver
from shared._inverter import InverterLimits

LIMITS = InverterLimits(kva=110, max_inject_kvar=60, max_absorb_kvar=40)
BOTH = pytest.mark.parametrize("control", list(ControlModel))


class Bench:
    def __init__(self, server, control, integers=False, limits=LIMITS):
        self.now_s = 0.0
        self.inverter = SunSpecInverter("roof", limits, control, integers, lambda: self.now_s)
        self.meter = Meter("roof")
        self.inverter.show(0.8 * limits.kva, -0.1 * limits.kva, 1.02, True)
        self.meter.show(12.5, 4.25, 1.02)
        self.port = server.listen("127.0.0.1", 0, [self.inverter, self.meter])

    def scan(self, unit=1):
        client = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", self.port, timeout=60)
        client.scan()
        return client

    def driver(self):
        address = f"127.0.0.1:{self.port}"
        config = DriverConfig(device=address, meter_unit=2, meter_kind="load", timeout_s=60)
        return closing(SunSpecDriver(config))

    def setpoint(self):
        return self.inverter.setpoint_kvar(88.0)


@pytest.fixture
def server():
    with closing(ModbusServer()) as running:
        yield running


def write(model, **values):
    for name, value in values.items():
        model.points[name].cvalue = value
        model.points[name].write()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "integers", "unit", "ids"),
    [
        ("123", False, 1, [1, 113, 120, 121, 123]),
        ("123", True, 1, [1, 103, 120, 121, 123]),
        ("704", True, 1, [1, 701, 702, 704, 705]),
        ("704", False, 2, [1, 213]),
    ],
)
def test_every_point_is_where_the_standard_has_it_or_reads_as_absent(
    server, control, integers, unit, ids
):
    client = Bench(server, ControlModel(control), integers).scan(unit)
    assert [model.model_id for model in client.model_list] == ids
    for model in client.model_list:
        ours = LAYOUTS[model.model_id].points
        points = dict(model.points)
        for number, curve in enumerate(model.groups.get("Crv", ()), 1):
            points |= {f"Crv{number}.{name}": point for name, point in curve.points.items()}
            for at, pair in enumerate(curve.Pt, 1):
                points |= {f"Crv{number}.{name}{at}": x for name, x in pair.points.items()}
        assert ours.keys() <= points.keys()
        for name, point in points.items():
            if name in ours:
                assert point.offset == ours[name].offset, name
                assert ours[name].scale_factor in (None, point.sf), name
                assert 2 * point.len == struct.calcsize(ours[name].type.replace("sf", "h")), name
                assert point.value is not None or name in ("Opt", "WH", "MnAlrmInfo"), name
            elif name not in ("ID", "L", "Pad"):
                assert point.value is None, f"{model.model_id} {name}"


@pytest.mark.parametrize(
    ("control", "integers", "model_id", "names"),
    [
        ("123", False, 113, ("W", "VAr", "PhVphA")),
        ("123", True, 103, ("W", "VAr", "PhVphA")),
        ("704", True, 701, ("W", "Var", "LNV")),
    ],
)
def test_measurements(server, control, integers, model_id, names):
    model = Bench(server, ControlModel(control), integers).scan().models[model_id][0]
    assert [model.points[name].cvalue for name in names] == pytest.approx(
        [88e3, -11e3, 282.54], 1e-3
    )


def test_the_meter_counts_consumption_as_positive(server):
    model = Bench(server, ControlModel.DER).scan(2).models[213][0]
    assert (model.W.value, model.VAR.value) == (12500, 4250)


@pytest.mark.slow
@pytest.mark.parametrize("kvar", [25.3, -33.3])
def test_pysunspec2_reads_back_what_the_agent_wrote_through_123(server, kvar):
    bench = Bench(server, ControlModel.IMMEDIATE)
    with bench.driver() as driver:
        driver.read()
        driver.write(kvar)
        models = bench.scan().models
        controls, settings = models[123][0], models[121][0]
        base = abs((settings.VArMaxQ1 if kvar > 0 else settings.VArMaxQ4).cvalue)
        percent = {1: (controls.VArWMaxPct, settings.WMax.cvalue), 2: (controls.VArMaxPct, base)}
        point, base = percent[controls.VArPct_Mod.value]
        assert point.cvalue / 100 * base / 1000 == pytest.approx(kvar, abs=0.011)
        assert (controls.VArPct_Ena.value, controls.VArPct_RvrtTms.value) == (1, 120)
        assert bench.setpoint() == pytest.approx(kvar, abs=0.011)
        driver.release()
    assert bench.scan().models[123][0].VArPct_Ena.value == 0


@pytest.mark.slow
@pytest.mark.parametrize("kvar", [25.3, -33.3])
def test_pysunspec2_reads_back_what_the_agent_wrote_through_704(server, kvar):
    bench = Bench(server, ControlModel.DER, integers=True)
    with bench.driver() as driver:
        driver.read()
        driver.write(kvar)
        bench.now_s += 45
        controls = bench.scan().models[704][0]
        assert controls.VarSet.cvalue == pytest.approx(1000 * kvar, abs=0.01)
        assert (controls.VarSetEna.value, controls.VarSetMod.value) == (1, 4)
        assert (controls.VarSetRvrtTms.value, controls.VarSetRvrtRem.value) == (120, 75)
        assert bench.setpoint() == pytest.approx(kvar)
        driver.release()
    assert bench.scan().models[704][0].VarSetEna.value == 0


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("kva", [0.6, 5, 1270.5, 25_000])
def test_the_agent_reads_and_sets_inverters_of_any_size(server, control, integers, kva):
    bench = Bench(server, control, integers, InverterLimits(kva=kva))
    with bench.driver() as driver:
        measured = driver.read()
        driver.write(-0.55 * kva)
    got = (measured.limits.kva, measured.pv_kw, measured.q_kvar, bench.setpoint())
    assert got == pytest.approx([kva, 0.8 * kva, -0.1 * kva, -0.55 * kva], abs=4e-4 * kva)
    assert measured.voltage_pu == pytest.approx(1.02, abs=5e-4)
    assert (measured.load_kw, measured.load_kvar) == (12.5, 4.25)


@BOTH
def test_a_setpoint_lapses_unless_it_is_refreshed(server, control):
    bench = Bench(server, control)
    with bench.driver() as driver:
        driver.read()
        driver.write(20)
        bench.now_s = 119
        assert bench.setpoint() == pytest.approx(20, abs=0.01)
        driver.write(21)
    bench.now_s = 238
    assert bench.setpoint() == pytest.approx(21, abs=0.01)
    bench.now_s = 239
    assert bench.setpoint() is None


def test_123_takes_a_change_only_when_it_is_enabled_again(server):
    bench = Bench(server, ControlModel.IMMEDIATE)
    controls = bench.scan().models[123][0]
    write(controls, VArPct_Mod=1, VArWMaxPct=10, VArPct_Ena=1)
    write(controls, VArWMaxPct=-25)
    bench.now_s = 1e6  # with no timer set, it never lapses
    assert bench.setpoint() == pytest.approx(11)
    write(controls, VArPct_Ena=1)
    assert bench.setpoint() == pytest.approx(-27.5)


@pytest.mark.parametrize(("mode", "kvar"), [(0, -55), (1, -20), (2, -33), (3, -55)])
def test_704_percent_modes(server, mode, kvar):
    bench = Bench(server, ControlModel.DER)
    write(bench.scan().models[704][0], VarSetMod=mode, VarSetPct=-50, VarSetEna=1)
    assert bench.setpoint() == pytest.approx(kvar)


def test_704_reverts_to_its_reversion_value(server):
    bench = Bench(server, ControlModel.DER)
    controls = bench.scan().models[704][0]
    write(controls, VarSetRvrt=-500, VarSetEnaRvrt=1, VarSetRvrtTms=10, VarSetMod=4, VarSet=9000)
    write(controls, VarSetEna=1)
    bench.now_s = 10
    assert bench.setpoint() == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("offset", "words", "code"),
    [(47, [0, 5], 2), (22, [1], 2), (39, [7], 2), (0, [1], 2), (35, [1, 9], 3), (42, [10001], 3)],
    ids=["read-only", "unimplemented", "half a point", "header", "bad mode", "over 100 %"],
)
def test_a_bad_write_is_refused_and_changes_nothing(server, offset, words, code):
    bench = Bench(server, ControlModel.DER)
    client = bench.scan()
    before = bench.inverter.read(0, len(bench.inverter))
    data = b"".join(word.to_bytes(2) for word in words)
    with pytest.raises(ModbusClientException, match=f"exception:? {code}"):
        client.write(client.models[704][0].model_addr + offset, data)
    assert bench.inverter.read(0, len(bench.inverter)) == before


def test_a_port_in_use_is_named(server):
    port = Bench(server, ControlModel.DER).port
    with pytest.raises(LabError, match=f"127.0.0.1:{port}"):
        server.listen("127.0.0.1", port, [Meter("other")])
