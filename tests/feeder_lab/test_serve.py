"""`kernelvar-lab serve` and `kernelvar-agent run` as commands, watched by pysunspec2."""

from contextlib import closing

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from feeder_lab._feeders import random_feeder
from feeder_lab._sunspec.devices import ControlModel, SunSpecInverter
from feeder_lab._sunspec.server import ModbusServer
from shared._inverter import InverterLimits, volt_var_kvar
from tests.feeder_lab.support import Background, wait_for, write_feeder

pytestmark = pytest.mark.slow

FEEDER = random_feeder(4, 3)
SITE, INVERTER = list(FEEDER.inverters.items())[-1]


def serve(folder, *options, feeder=FEEDER):
    path = write_feeder(folder / "feeder.json", feeder)
    return Background(folder, "lab", "kernelvar-lab", "serve", path, "--port=0", "--json", *options)


def scan(device, unit):
    host, port = device["address"].split(":")
    client = SunSpecModbusClientDeviceTCP(device[unit], host, int(port), timeout=60)
    client.scan()
    return client.models


def volts_pu(device):
    return scan(device, "meter_unit")[213][0].PhV.value / 277


@pytest.mark.parametrize(("control", "enable"), [(123, "VArPct_Ena"), (704, "VarSetEna")])
def test_an_agent_takes_an_inverter_in_real_time_and_hands_it_back(
    tmp_path, dead_port, control, enable
):
    high = FEEDER.model_copy(
        update={"source": FEEDER.source.model_copy(update={"voltage_pu": 1.05})}
    )
    with serve(tmp_path, f"--sunspec={control}", feeder=high) as lab:
        device = lab.json()["sites"][SITE]
        settings = {
            "KERNELVAR_OPERATOR_URL": f"http://127.0.0.1:{dead_port}",
            "KERNELVAR_TOKEN": "unused",
            "KERNELVAR_FEEDER": "lab",
            "KERNELVAR_SITE": SITE,
            "KERNELVAR_DEVICE": device["address"],
            "KERNELVAR_PERIOD_S": "0.2",
            "KERNELVAR_RAMP_PERCENT_PER_S": "0",
            "KERNELVAR_CACHE_FILE": "rule.json",
            "KERNELVAR_STATUS_FILE": "status.json",
        }

        def on_the_volt_var_curve():
            measured = scan(device, "inverter_unit")[113][0]
            wanted = volt_var_kvar(measured.PhVphA.value / 277, INVERTER.kva)
            assert wanted < -0.1 * INVERTER.kva
            return measured.VAr.value / 1000 == pytest.approx(wanted, rel=0.2)

        with Background(tmp_path, "agent", "kernelvar-agent", "run", **settings) as agent:
            wait_for(on_the_volt_var_curve)
            assert scan(device, "inverter_unit")[control][0].points[enable].value == 1
            assert agent.stop() == 0
        assert scan(device, "inverter_unit")[control][0].points[enable].value == 0
        assert lab.stop() == 0


def test_an_outside_inverter_moves_the_feeders_voltage_and_is_never_written_to(tmp_path):
    limits = InverterLimits(kva=1000)
    outside = SunSpecInverter("rig", limits, ControlModel.DER, False, lambda: 0.0)
    outside.show(0, 0, 1.0, True)
    with closing(ModbusServer()) as server:
        address = f"127.0.0.1:{server.listen('127.0.0.1', 0, [outside])}"
        with serve(tmp_path, f"--outside={SITE}={address}", "--from=2025-06-21T03:00") as lab:
            device = lab.json()["sites"][SITE]
            assert device["inverter_unit"] is None
            assert volts_pu(device) < 1
            outside.show(300, 300, 1.0, True)
            wait_for(lambda: volts_pu(device) > 1.02)
    assert outside.setpoint_kvar(0) is None
