"""What a driver is, and how one is chosen. None is loaded here: SunSpec's door is `sunspec`."""

from inverter_agent._drivers.interface import (
    DeviceError,
    DeviceInfo,
    Driver,
    DriverConfig,
    Measurement,
)
from inverter_agent._drivers.record import Record, RecordError, is_changed
from inverter_agent._drivers.registry import open_driver
from inverter_agent._drivers.vref import VRef

__all__ = [
    "DeviceError",
    "DeviceInfo",
    "Driver",
    "DriverConfig",
    "Measurement",
    "Record",
    "RecordError",
    "VRef",
    "is_changed",
    "open_driver",
]
