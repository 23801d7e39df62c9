"""`kernelvar feeder calibrate`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from kernelvar._backtest import resolve_time
from kernelvar._cli import settings
from kernelvar._cli.console import JsonFlag, check_writable, print_json, warn
from kernelvar._cli.readings import with_read_options
from kernelvar._design import Calibration, calibrate, history_start
from kernelvar._feeder import dump_feeder
from kernelvar._grid import CalibrationReport, sensor_names
from kernelvar._readings import Readings, ReadOptions, Rows, read_readings
from kernelvar._snapshots import align
from shared._errors import InputError, KernelvarError
from shared._files import write_atomically

_VERDICTS = {
    "explained": "the fitted model explains the voltages",
    "unexplained": "the model cannot explain the voltages",
    "too-few": "there are too few voltages to fit",
}


@with_read_options
def calibrate_command(
    feeder_path: settings.FeederPath,
    readings_path: settings.ReadingsPath,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Fit as a design at this time would. Else at the end."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the fitted feeder file."),
    ] = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Fit the lines, the supply and the sensors to measured voltages, as each design does."""
    if output is not None:
        check_writable(output, feeder_path, readings_path)
    feeder = settings.load_feeder(feeder_path)
    time = None if at is None else resolve_time(at, feeder)
    readings = read_readings(readings_path, feeder, read_options)
    time = time or _end_of(readings)
    snapshots = align(feeder, readings, history_start(feeder, time), time)
    fit = calibrate(feeder, snapshots)
    explained = fit.report.verdict == "explained"
    if output is not None and explained:
        write_atomically(output, dump_feeder(fit.feeder))

    warn([*readings.notes, *snapshots.coverage.notes])
    if as_json:
        summary = {"feeder": feeder.name, "time": time.isoformat()}
        print_json(summary | fit.report.model_dump(mode="json") | {"by_sensor": _by_sensor(fit)})
    else:
        print(f"Feeder {feeder.name} at {time.isoformat()}: {_VERDICTS[fit.report.verdict]}")
        _print_report(fit.report)
    if not explained:
        unwritten = f", so {output} was not written" if output else ""
        raise KernelvarError(f"{_VERDICTS[fit.report.verdict]}{unwritten}")
    if output is not None and not as_json:
        print(f"Wrote {output}.")


def _end_of(readings: Readings) -> datetime:
    """The first full minute at which every reading is over."""
    tables = [Rows.from_table(table, key) for key, table in readings.tables().items()]
    ends = np.concatenate([rows.time + rows.interval.clip(min=1) for rows in tables])
    if not ends.size:
        raise InputError("there are no readings")
    return datetime.fromtimestamp(-(-int(ends.max()) // 60) * 60, UTC)


def _by_sensor(fit: Calibration) -> dict[str, Any]:
    offsets = np.r_[fit.site_offset_pu, fit.meter_offset_pu]
    noises = np.r_[fit.site_noise_pu, fit.meter_noise_pu]
    return {
        name: {"offset_pu": offset, "noise_pu": noise}
        for name, offset, noise in zip(sensor_names(fit.feeder), offsets, noises, strict=True)
        if np.isfinite(offset)
    }


def _print_report(report: CalibrationReport) -> None:
    rows = [
        ("Voltages", f"{report.voltages:,} from {report.sensors:,} sensors"),
        ("RMS error of the file", f"{report.error_before_pu:.5f} pu"),
        ("RMS error of the fit", f"{report.error_after_pu:.5f} pu"),
        ("Supply", f"{report.supply_mean_pu:.4f} pu, deviation {report.supply_deviation_pu:.4f}"),
    ] * bool(report.voltages)
    rows += [
        (f"Line {line.line}", f"{line.r_factor:.2f} times its r, {line.x_factor:.2f} times its x")
        for line in report.lines
    ]
    rows += [
        (f"Sensor {each.sensor}", f"offset {each.offset_pu:+.4f} pu, error {each.error_pu:.4f} pu")
        for each in report.suspect_sensors
    ]
    for label, value in rows:
        print(f"  {label:<22} {value}")
    for note in report.notes:
        print(f"Note: {note}")
