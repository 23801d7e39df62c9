"""Choosing a driver by name."""

from dataclasses import replace
from importlib.metadata import EntryPoint, entry_points

from inverter_agent._drivers.interface import Driver, DriverConfig
from inverter_agent._drivers.maps.shipped import SHIPPED
from shared._errors import InputError, KernelvarError

ENTRY_POINT_GROUP = "kernelvar.drivers"

_BUILT_IN = {
    "sunspec": "inverter_agent._drivers.sunspec.driver:SunSpecDriver",
    "modbus": "inverter_agent._drivers.maps.driver:ModbusMapDriver",
    "helics": "inverter_agent._drivers.helics.driver:HelicsDriver",
}


def open_driver(name: str, config: DriverConfig) -> Driver:
    """Only the chosen driver is imported, so that a broken plug-in harms no other."""
    # A plug-in that has the name of a shipped map keeps it.
    if name in SHIPPED and not entry_points(group=ENTRY_POINT_GROUP, name=name):
        if config.map_file is not None:
            raise InputError(
                f"The driver {name} has its own map. Use --driver modbus, with a map that has "
                f"`extends: {name}`"
            )
        name, config = "modbus", replace(config, map_file=SHIPPED[name])
    if name in _BUILT_IN:
        entry = EntryPoint(name, _BUILT_IN[name], ENTRY_POINT_GROUP)
    else:
        installed = entry_points(group=ENTRY_POINT_GROUP)
        if name not in installed.names:
            known = ", ".join([*_BUILT_IN, *SHIPPED, *sorted(installed.names)])
            raise InputError(f"There is no driver {name!r}. Installed: {known}")
        entry = installed[name]
    try:
        driver = entry.load()(config)
    except KernelvarError:
        raise
    except Exception as error:
        raise InputError(f"The driver {name!r} ({entry.value}) did not load: {error!r}") from error
    if not isinstance(driver, Driver):
        raise InputError(f"{entry.value} must return an inverter_agent.Driver")
    return driver
