"""Rule design: the objective, the kernel QP, and the choice of kernel and scenarios."""

from kernelvar._design.calibrating import Calibration, calibrate
from kernelvar._design.curves.curve_file import CurveDesign, CurveReport, read_curves, write_curves
from kernelvar._design.curves.designer import curves_from_snapshots, design_curves
from kernelvar._design.curves.exports.epri import write_epri
from kernelvar._design.curves.exports.opendss import feeder_script_path, write_opendss
from kernelvar._design.curves.training import LEAST_HOURS
from kernelvar._design.designer import calibration_for, design_from_snapshots, design_rules
from kernelvar._design.fit import constant_expansion
from kernelvar._design.history import history_start
from kernelvar._design.meter_placement import suggest_meters
from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.gap import Gain, gap_percent
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import ac_optimum, optimal_output
from kernelvar._design.outputs import evaluate_rule, rule_outputs_kvar
from kernelvar._design.result import Certificate, Design, DesignReport, HoldoutCheck
from kernelvar._design.rule_file import read_design, write_design

__all__ = [
    "LEAST_HOURS",
    "Calibration",
    "Certificate",
    "CurveDesign",
    "CurveReport",
    "Design",
    "DesignReport",
    "Gain",
    "HoldoutCheck",
    "Objective",
    "Scenarios",
    "ac_optimum",
    "calibrate",
    "calibration_for",
    "constant_expansion",
    "curves_from_snapshots",
    "design_curves",
    "design_from_snapshots",
    "design_rules",
    "evaluate_rule",
    "feeder_script_path",
    "gap_percent",
    "history_start",
    "optimal_output",
    "read_curves",
    "read_design",
    "rule_outputs_kvar",
    "suggest_meters",
    "write_curves",
    "write_design",
    "write_epri",
    "write_opendss",
]
