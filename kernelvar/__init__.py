"""Kernel rules for the reactive power of solar inverters.

The names here are the whole public interface; every module is private.
"""

from kernelvar._backtest import Backtest, backtest
from kernelvar._design import (
    CurveDesign,
    Design,
    design_curves,
    design_rules,
    evaluate_rule,
    read_curves,
    read_design,
    write_curves,
    write_design,
)
from kernelvar._errors import DesignError
from kernelvar._feeder import Feeder
from kernelvar._importers import read_feeder
from kernelvar._readings import Readings, ReadOptions, read_readings, readings_from_frame
from shared._curve import Curve
from shared._errors import InputError, KernelvarError
from shared._rule import Rule

__all__ = [
    "Backtest",
    "Curve",
    "CurveDesign",
    "Design",
    "DesignError",
    "Feeder",
    "InputError",
    "KernelvarError",
    "ReadOptions",
    "Readings",
    "Rule",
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
