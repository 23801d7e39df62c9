"""The reports, and the look and charts that the dashboard shares with them."""

from kernelvar._report.assets import shared_files, template_environment
from kernelvar._report.charts import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SKY,
    Figure,
    Series,
    TimeAxis,
    as_text,
    figure,
    line,
    time_layout,
    values,
    voltage_figure,
)
from kernelvar._report.hosting_page import write_hosting_report
from kernelvar._report.hosting_wording import (
    hosting_capacities,
    hosting_comparisons,
    hosting_criterion,
    hosting_outcome,
)
from kernelvar._report.numbers import amount, counted, fixed
from kernelvar._report.page import write_report
from kernelvar._report.wording import (
    MOVE_MEANING,
    describe_calibrations,
    describe_conditions,
    describe_fleet,
    describe_gap,
    describe_supply,
)

__all__ = [
    "BLUE",
    "GREY",
    "INK",
    "MOVE_MEANING",
    "ORANGE",
    "SKY",
    "Figure",
    "Series",
    "TimeAxis",
    "amount",
    "as_text",
    "counted",
    "describe_calibrations",
    "describe_conditions",
    "describe_fleet",
    "describe_gap",
    "describe_supply",
    "figure",
    "fixed",
    "hosting_capacities",
    "hosting_comparisons",
    "hosting_criterion",
    "hosting_outcome",
    "line",
    "shared_files",
    "template_environment",
    "time_layout",
    "values",
    "voltage_figure",
    "write_hosting_report",
    "write_report",
]
