"""`kernelvar design`."""

from pathlib import Path
from typing import Annotated

import typer

from kernelvar._backtest import resolve_time
from kernelvar._cli import settings
from kernelvar._cli.console import JsonFlag, check_writable, print_json, warn
from kernelvar._cli.readings import with_read_options
from kernelvar._design import design_rules, write_design
from kernelvar._grid import CalibrationReport
from kernelvar._readings import ReadOptions, read_readings


@with_read_options
def design_command(
    feeder_path: settings.FeederPath,
    readings_path: settings.ReadingsPath,
    at: Annotated[
        str, typer.Option(metavar="TIME", help="Design from the readings before this time.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The rule file to write.")
    ] = Path("rules.json"),
    method: settings.MethodOption = None,
    inputs: settings.InputsOption = None,
    solver: settings.SolverOption = None,
    voltage_weight: settings.WeightOption = None,
    voltage_band: settings.BandOption = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Design every inverter's rule and write them to one file."""
    check_writable(output, feeder_path, readings_path)
    feeder = settings.load_feeder(
        feeder_path,
        method=method,
        inputs=inputs,
        solver=solver,
        voltage_weight=voltage_weight,
        voltage_band=voltage_band,
    )
    time = resolve_time(at, feeder)
    readings = read_readings(readings_path, feeder, read_options)
    design = design_rules(feeder, readings, time)
    write_design(design, output)

    report = design.report
    warn([*readings.notes, *report.warnings])
    if as_json:
        summary = design.model_dump(mode="json", exclude={"rules"})
        print_json({**summary, "inverters": len(design.rules), "output": str(output)})
    else:
        print(
            f"Wrote {len(design.rules)} rules for {feeder.name} to {output}: {report.kernel.type} "
            f"kernel, {report.scenarios} scenarios, {report.coverage.measured_share:.0%} of the "
            "data measured."
        )
        if fit := report.calibration:
            print(describe_calibration(fit))
        if certificate := report.certificate:
            print(
                f"{certificate.inverters} rules feed their voltage back, certified stable up to "
                f"{certificate.reactance_factor:g} times the model's reactance."
            )


def describe_calibration(fit: CalibrationReport) -> str:
    return (
        f"Measured voltages: {fit.verdict}. The model is off by {fit.error_before_pu:.4f} pu as "
        f"the file has it, and by {fit.error_after_pu:.4f} pu once fitted."
    )
