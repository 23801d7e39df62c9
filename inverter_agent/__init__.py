"""The agent that runs beside one inverter. These names are what a third-party driver needs."""

from importlib import metadata as _metadata

from inverter_agent._drivers import DeviceError, DeviceInfo, Driver, DriverConfig, Measurement
from shared._inverter import InverterLimits

__all__ = ["DeviceError", "DeviceInfo", "Driver", "DriverConfig", "InverterLimits", "Measurement"]

try:
    __version__ = _metadata.version("kernelvar")
except _metadata.PackageNotFoundError:  # the source was copied, not installed
    __version__ = "unknown"
