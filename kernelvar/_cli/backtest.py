"""`kernelvar backtest`."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from kernelvar._backtest import DEFAULT_CONTROLLERS, BacktestRecord, Score, record_backtest
from kernelvar._cli import settings
from kernelvar._cli.console import (
    JsonFlag,
    check_writable,
    print_json,
    print_table,
    progress_bar,
    warn,
)
from kernelvar._cli.readings import with_read_options
from kernelvar._feeder import Feeder
from kernelvar._readings import ReadOptions, read_readings
from kernelvar._report import (
    MOVE_MEANING,
    describe_calibrations,
    describe_conditions,
    describe_fleet,
    describe_gap,
    describe_supply,
)
from shared._files import atomic_file


@with_read_options
def backtest_command(
    feeder_path: settings.FeederPath,
    readings_path: settings.ReadingsPath,
    start: settings.FromOption = None,
    end: settings.ToOption = None,
    hours: settings.HoursOption = None,
    controllers: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Which to score; paper-polynomial is available too. volt-var is the default "
            "curve, and volt-var-tuned a curve for each inverter, designed before the first "
            "scored minute.",
            show_default=", ".join(DEFAULT_CONTROLLERS),
        ),
    ] = None,
    conditions: settings.ConditionsOption = "exact",
    supply: settings.SupplyOption = None,
    seed: settings.SeedOption = 0,
    sweep: Annotated[
        str | None,
        typer.Option(metavar="W,W", help="Voltage weights to run as well, for the trade-off."),
    ] = None,
    train_on: Annotated[
        Path | None,
        typer.Option(metavar="READINGS", help="Design from these readings, such as coarser ones."),
    ] = None,
    setpoints: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write every scored setpoint.")
    ] = None,
    report: settings.ReportOption = None,
    inputs: settings.InputsOption = None,
    solver: settings.SolverOption = None,
    voltage_weight: settings.WeightOption = None,
    voltage_band: settings.BandOption = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Replay readings under several controllers, and score each by AC power flow."""
    for output in filter(None, (setpoints, report)):
        check_writable(output, feeder_path, readings_path, train_on, supply)
    feeder = settings.load_feeder(
        feeder_path,
        inputs=inputs,
        solver=solver,
        voltage_weight=voltage_weight,
        voltage_band=voltage_band,
    )
    weights = sorted(set(settings.split_numbers(sweep or "", "--sweep")))
    variants = [settings.override(feeder, voltage_weight=weight) for weight in weights]
    readings = read_readings(readings_path, feeder, read_options)
    training = None if train_on is None else read_readings(train_on, feeder, read_options)

    def run(variant: Feeder) -> BacktestRecord:
        with progress_bar(f"Backtest at weight {variant.objective.voltage_weight:g}") as progress:
            return record_backtest(
                variant,
                readings,
                start=start,
                end=end,
                hours=hours,
                controllers=None if controllers is None else settings.split_list(controllers),
                training=training,
                progress=progress,
                conditions=conditions,
                supply=supply,
                seed=seed,
            )

    result = run(feeder)
    swept = [result if v.objective == feeder.objective else run(v) for v in variants]

    if as_json:
        print_json(result.summary() | ({"sweep": [r.summary() for r in swept]} if swept else {}))
    else:
        print_scores(result)
        if swept:
            _print_sweep(swept)
    warn(result.notes)
    if setpoints is not None:
        write_setpoints(result, setpoints)
    if report is not None:
        # Only a report needs plotly, which is slow to import.
        from kernelvar._report import write_report

        sources = {"Feeder": feeder_path, "Readings": readings_path, "Training readings": train_on}
        write_report(result, swept, report, sources=sources | {"Supply file": supply})


def write_setpoints(result: BacktestRecord, path: Path) -> None:
    table = result.setpoints()
    rows, times = pd.factorize(table["time"])
    table["time"] = pd.Index([time.isoformat() for time in times])[rows]
    table["q_kvar"] = table["q_kvar"].round(6) + 0.0
    zipped = {"method": "zip", "archive_name": path.stem}
    compressions: dict[str, Any] = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": zipped}
    with atomic_file(path) as file:
        compression = compressions.get(path.suffix.lower())
        table.to_csv(file, index=False, float_format="%.6f", compression=compression)


def _gap(score: Score) -> str:
    shown = score.gap_has_meaning and score.gap_percent is not None
    return f"{score.gap_percent:.3f}" if shown else "n/a"


def print_heading(result: BacktestRecord) -> None:
    summary = result.summary()
    print(
        f"{summary['feeder']}: {summary['scored_minutes']:,} minutes from {summary['from']} "
        f"to {summary['to']}\n"
        f"Conditions: {describe_conditions(result)}.\nSupply: {describe_supply(result)}."
    )
    if fleet := describe_fleet(result.feeder):
        print(f"Inverters: {fleet}.")


def print_scores(result: BacktestRecord) -> None:
    low, high = result.feeder.objective.voltage_band_pu
    print_heading(result)
    print()
    switching = any(s.tap_operations or s.capacitor_operations for s in result.scores.values())
    headings = ["Controller", "Gap\n%", "Move\n%", "Losses\nkWh", "Reactive\nkvarh"]
    headings += ["Min V\npu", "Max V\npu", "Outside\nminutes"]
    rows = [
        [
            name,
            _gap(score),
            f"{score.move_percent:.2f}",
            f"{score.loss_kwh:,.2f}",
            f"{score.reactive_kvarh:,.0f}",
            f"{score.min_voltage_pu:.4f}",
            f"{score.max_voltage_pu:.4f}",
            f"{score.minutes_outside_band:,}",
            *([f"{score.tap_operations}/{score.capacitor_operations}"] if switching else []),
        ]
        for name, score in result.scores.items()
    ]
    print_table([*headings, "Tap/cap\nmoves"] if switching else headings, rows)
    why = result.gain.why_no_gap
    gap = f"n/a, because {why}" if why else describe_gap(result)
    print(
        f"\nGap: {gap}.\nMove: {MOVE_MEANING}.\n"
        f"Voltages and losses are from AC power flow; the band is {low}-{high} pu."
    )
    for name, text in describe_calibrations(result).items():
        print(f"Calibration for {name}: {text}.")


def _print_sweep(results: list[BacktestRecord]) -> None:
    headings = ["Voltage\nweight", "Gap\n%", "RMS deviation\npu", "Losses\nkWh", "Outside\nminutes"]
    rows = [
        [
            name,
            f"{result.feeder.objective.voltage_weight:g}",
            _gap(result.scores[name]),
            f"{result.scores[name].rms_deviation_pu:.5f}",
            f"{result.scores[name].loss_kwh:,.2f}",
            f"{result.scores[name].minutes_outside_band:,}",
        ]
        for name in results[0].scores
        for result in results
    ]
    print("\nThe trade-off between voltage and losses\n")
    print_table(["Controller", *headings], rows)
    for result in results:
        if why := result.gain.why_no_gap:
            print(f"No gap at weight {result.feeder.objective.voltage_weight:g}: {why}.")
