"""The agent that runs beside one inverter. These names are what a third-party driver needs."""

from inverter_agent._drivers.interface import (
    DeviceError,
    DeviceInfo,
    Driver,
    DriverConfig,
    Measurement,
)
from shared._inverter import InverterLimits

__all__ = ["DeviceError", "DeviceInfo", "Driver", "DriverConfig", "InverterLimits", "Measurement"]
