"""From a table of readings to aligned, screened and filled arrays."""

from kernelvar._snapshots.alignment import align
from kernelvar._snapshots.estimates import kvar_per_kw, nominal_loads_kw
from kernelvar._snapshots.filling import fill
from kernelvar._snapshots.live_screening import (
    LiveScreening,
    MeterFault,
    MeterKind,
    clock_fault,
    meter_fault,
)
from kernelvar._snapshots.plausibility import PlausibleRange, PlausibleRanges, physical_ranges
from kernelvar._snapshots.signals import VOLTAGE_HISTORY_S, LiveRows, latest_signals
from kernelvar._snapshots.snapshots import Coverage, Snapshots, Voltages
from kernelvar._snapshots.summary import summarise

__all__ = [
    "VOLTAGE_HISTORY_S",
    "Coverage",
    "LiveRows",
    "LiveScreening",
    "MeterFault",
    "MeterKind",
    "PlausibleRange",
    "PlausibleRanges",
    "Snapshots",
    "Voltages",
    "align",
    "clock_fault",
    "fill",
    "kvar_per_kw",
    "latest_signals",
    "meter_fault",
    "nominal_loads_kw",
    "physical_ranges",
    "summarise",
]
