"""Kernel rules for the reactive power of solar inverters.

The names here are the whole public interface; every module is private.
"""

from kernelvar._backtest.result import Backtest
from kernelvar._backtest.run import backtest
from kernelvar._design.curves.curve_file import CurveDesign, read_curves, write_curves
from kernelvar._design.curves.designer import design_curves
from kernelvar._design.designer import design_rules
from kernelvar._design.outputs import evaluate_rule
from kernelvar._design.result import Design
from kernelvar._design.rule_file import read_design, write_design
from kernelvar._errors import DesignError
from kernelvar._feeder.feeder import Feeder
from kernelvar._importers.reader import load_model as read_feeder
from kernelvar._readings.frames import readings_from_frame
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import read_readings
from kernelvar._readings.table import Readings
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
