"""What a device is and what can be done with it. Nothing is written."""

from typing import Any

from inverter_agent._drivers import DeviceError, Measurement, open_driver
from inverter_agent._drivers.sunspec import SunSpecDriver
from inverter_agent._settings import DeviceSettings
from inverter_agent._site import Site, device_warnings
from shared._clock import SystemClock


def probe(settings: DeviceSettings) -> dict[str, Any]:
    driver = open_driver(settings.driver, settings.driver_config(SystemClock()))
    site = Site(driver, settings)
    try:
        if isinstance(driver, SunSpecDriver):
            driver.find_unit()
        info = site.describe()
        try:
            measured = site.read()
        except DeviceError as error:
            if not info.details.get("models"):
                raise
            # It is a SunSpec device, such as a meter, and what it did say is worth having.
            measured, state, warnings = Measurement(), "no measurements", [str(error)]
        else:
            state = measured.idle or ("running" if measured.pv_kw is not None else "bad readings")
            warnings = device_warnings(info, measured)
    finally:
        site.close()
    if measured.meter_problem:
        warnings.append(f"meter: {measured.meter_problem}")
    limits = measured.limits
    report: dict[str, Any] = {
        "manufacturer": info.manufacturer,
        "model": info.model,
        "firmware": info.firmware,
        "serial_number": info.serial_number,
        "state": state,
        "asleep": state == "asleep",
        "active_kw": measured.pv_kw,
        "reactive_kvar": measured.q_kvar,
        "voltage_v": measured.voltage_v,
        "voltage_pu": measured.voltage_pu,
        "highest_phase_pu": measured.highest_voltage_pu,
        "lowest_phase_pu": measured.lowest_voltage_pu,
        "rating_kva": limits.kva if limits else None,
        "max_inject_kvar": limits.max_inject_kvar if limits else None,
        "max_absorb_kvar": limits.max_absorb_kvar if limits else None,
        "load_kw": measured.load_kw,
        "load_kvar": measured.load_kvar,
        "controllable": info.setpoint is not None,
        "setpoint": info.setpoint,
        "reversion_timer": info.reversion_timer,
        **info.details,
        "warnings": warnings,
    }
    if state == "no measurements" and (meters := report.get("meters")):
        values = {name: meters[0][name] for name in ("active_kw", "reactive_kvar", "voltage_v")}
        report |= {"state": "meter only", **values}
    return report
