"""Kernel rules for the reactive power of solar inverters.

The names here are the whole public interface; every module is private.
"""

from importlib import metadata as _metadata

from kernelvar._backtest import Backtest, Score, backtest
from kernelvar._design import (
    Certificate,
    CurveDesign,
    CurveReport,
    Design,
    DesignReport,
    HoldoutCheck,
    design_curves,
    design_rules,
    evaluate_rule,
    read_curves,
    read_design,
    write_curves,
    write_design,
)
from kernelvar._errors import (
    DesignError,
    DesignRefusedError,
    FeederError,
    PowerFlowError,
    ReadingsError,
)
from kernelvar._feeder import (
    Branch,
    Bus,
    Capacitor,
    CapacitorControl,
    Connection,
    DesignSettings,
    Feeder,
    Generator,
    Inverter,
    Line,
    Load,
    Network,
    Objective,
    Regulator,
    Setpoint,
    Site,
    Source,
    Transformer,
    Winding,
)
from kernelvar._grid import CalibrationReport, LineFit, SensorFit
from kernelvar._importers import read_feeder
from kernelvar._readings import Readings, ReadOptions, read_readings, readings_from_frame
from kernelvar._snapshots import Coverage
from shared._curve import Curve
from shared._errors import InputError, KernelvarError
from shared._inverter import InverterLimits
from shared._kernel import Kernel
from shared._rule import Expansion, Rule

__all__ = [
    "Backtest",
    "Branch",
    "Bus",
    "CalibrationReport",
    "Capacitor",
    "CapacitorControl",
    "Certificate",
    "Connection",
    "Coverage",
    "Curve",
    "CurveDesign",
    "CurveReport",
    "Design",
    "DesignError",
    "DesignRefusedError",
    "DesignReport",
    "DesignSettings",
    "Expansion",
    "Feeder",
    "FeederError",
    "Generator",
    "HoldoutCheck",
    "InputError",
    "Inverter",
    "InverterLimits",
    "Kernel",
    "KernelvarError",
    "Line",
    "LineFit",
    "Load",
    "Network",
    "Objective",
    "PowerFlowError",
    "ReadOptions",
    "Readings",
    "ReadingsError",
    "Regulator",
    "Rule",
    "Score",
    "SensorFit",
    "Setpoint",
    "Site",
    "Source",
    "Transformer",
    "Winding",
    "backtest",
    "design_curves",
    "design_rules",
    "evaluate_rule",
    "read_curves",
    "read_design",
    "read_feeder",
    "read_readings",
    "readings_from_frame",
    "write_curves",
    "write_design",
]

try:
    __version__ = _metadata.version("kernelvar")
except _metadata.PackageNotFoundError:  # the source was copied, not installed
    __version__ = "unknown"
