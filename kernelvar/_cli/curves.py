"""`kernelvar curves`."""

from pathlib import Path
from typing import Annotated

import typer

from kernelvar._backtest import resolve_time
from kernelvar._cli import settings
from kernelvar._cli.console import JsonFlag, check_writable, print_json, warn
from kernelvar._cli.design import describe_calibration
from kernelvar._cli.export_curves import EpriOption, OpenDssOption, check_exports, export
from kernelvar._cli.readings import with_read_options
from kernelvar._design import design_curves, write_curves
from kernelvar._readings import ReadOptions, read_readings


@with_read_options
def curves_command(
    feeder_path: settings.FeederPath,
    readings_path: settings.ReadingsPath,
    at: Annotated[str, typer.Option(metavar="TIME", help="Design from the days before this time.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The curve file to write.")
    ] = Path("curves.json"),
    every_inverter: Annotated[
        bool, typer.Option("--all", help="Also for the inverters that have no agent.")
    ] = False,
    reactive_priority: Annotated[
        bool,
        typer.Option(
            "--reactive-priority", help="For inverters that put vars first: ask for at most 44 %."
        ),
    ] = False,
    epri: EpriOption = None,
    opendss: OpenDssOption = None,
    voltage_weight: settings.WeightOption = None,
    voltage_band: settings.BandOption = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Tune every inverter's IEEE 1547 volt-var curve, and write them to one file."""
    check_writable(output, feeder_path, readings_path)
    check_exports(epri, opendss, output, feeder_path, readings_path)
    feeder = settings.load_feeder(
        feeder_path, voltage_weight=voltage_weight, voltage_band=voltage_band
    )
    time = resolve_time(at, feeder)
    readings = read_readings(readings_path, feeder, read_options)
    design = design_curves(
        feeder, readings, time, every_inverter=every_inverter, reactive_priority=reactive_priority
    )
    write_curves(design, output)

    report, kept = design.report, len(feeder.inverters) - len(design.curves)
    assert report is not None
    notes = [*readings.notes, *report.warnings]
    if kept:
        notes.append(
            f"{kept} inverters without an agent keep what the feeder file gives them; "
            "--all designs curves for them too"
        )
    warn(notes)
    export(feeder, design.curves, epri, opendss)
    if as_json:
        summary = design.model_dump(mode="json", exclude={"curves", "ratings_kva"})
        print_json({**summary, "inverters": len(design.curves), "output": str(output)})
        return
    print(
        f"Wrote {len(design.curves)} curves for {feeder.name} to {output}, certified stable up to "
        f"{report.certificate.reactance_factor:g} times the model's reactance."
    )
    print(
        "On readings kept out of training, they lower the cost by "
        f"{report.cost_none - report.cost_curves:.3g} pu, and the default curve by "
        f"{report.cost_none - report.cost_default_curve:z.3g} pu."
    )
    if report.calibration:
        print(describe_calibration(report.calibration))
