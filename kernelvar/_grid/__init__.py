"""The feeder's physics: sensitivities, AC power flow and calibration."""

from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.batch.flow import BatchFlow, Flows
from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.report import (
    CalibrationReport,
    LineFit,
    SensorFit,
    report_of,
    sensor_names,
)
from kernelvar._grid.calibration.robust_fit import RobustFit, robust_fit
from kernelvar._grid.flow_meters import flow_shares, line_ids, suggested_flow_meters
from kernelvar._grid.impedances import scaled_impedances
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.linear.model import LinearModel
from kernelvar._grid.nominal_load import KVA_PER_KW, nominal_load_kw
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import (
    Engine,
    Phasors,
    engine_error,
    lend_engine,
    new_engine,
    phasors,
    primitive_admittance,
    translated,
)
from kernelvar._grid.opendss.power_flow import FlowState, PowerFlow
from kernelvar._grid.opendss.script import Script
from kernelvar._grid.sensor_nodes import site_nodes
from kernelvar._grid.summary import CHECK_POINTS, check_feeder
from kernelvar._grid.volt_var import CurveArrays, var_ranges_kvar, with_autonomous
from kernelvar._grid.voltage_bases import MAX_BASE_LOG_RATIO, set_bases, voltage_zones

__all__ = [
    "CHECK_POINTS",
    "KVA_PER_KW",
    "MAX_BASE_LOG_RATIO",
    "BatchFlow",
    "CalibrationReport",
    "Circuit",
    "CurveArrays",
    "Engine",
    "FlowState",
    "Flows",
    "LineFit",
    "LinearModel",
    "Measurements",
    "Phasors",
    "PowerFlow",
    "RobustFit",
    "Script",
    "SensorFit",
    "add_inverters",
    "check_feeder",
    "engine_error",
    "flow_shares",
    "lend_engine",
    "line_ids",
    "linear_model",
    "new_engine",
    "nominal_load_kw",
    "phasors",
    "primitive_admittance",
    "report_of",
    "robust_fit",
    "scaled_impedances",
    "sensor_names",
    "set_bases",
    "site_nodes",
    "suggested_flow_meters",
    "translated",
    "var_ranges_kvar",
    "voltage_zones",
    "with_autonomous",
]
