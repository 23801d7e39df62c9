"""SunSpec discovery, measurements, var control and volt-var curves. It loads pymodbus."""

from inverter_agent._drivers.sunspec.curve_scaling import VAR_BASES, Scaling, nominal_ratio
from inverter_agent._drivers.sunspec.driver import SunSpecDriver
from inverter_agent._drivers.sunspec.model import read_if_served
from inverter_agent._drivers.sunspec.points import COMMON
from inverter_agent._drivers.sunspec.volt_var import (
    PendingError,
    RejectedError,
    Stored,
    VoltVar,
    VoltVarState,
    in_force,
    mode_name,
)

__all__ = [
    "COMMON",
    "VAR_BASES",
    "PendingError",
    "RejectedError",
    "Scaling",
    "Stored",
    "SunSpecDriver",
    "VoltVar",
    "VoltVarState",
    "in_force",
    "mode_name",
    "nominal_ratio",
    "read_if_served",
]
