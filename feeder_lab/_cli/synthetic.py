"""`kernelvar-lab generate` and `backtest`: for those who have a model and no readings."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from feeder_lab._cli import options
from feeder_lab._cli.options import option
from feeder_lab._cli.running import SYNTHETIC_LABEL, print_result, say
from feeder_lab._scenario import MINUTE, synthetic_history_start
from feeder_lab._synthetic import DEFAULT_CORRELATION, synthetic_readings
from kernelvar._backtest import (
    BASELINES,
    ConditionsName,
    GroundTruth,
    conditions_named,
    parse_hours,
    record_backtest,
    reported_readings,
    resolve_time,
)
from kernelvar._cli import JsonFlag, check_writable, progress_bar, split_list
from kernelvar._feeder import Feeder, dump_feeder
from kernelvar._readings import Readings, Rows, write_readings
from kernelvar._report import write_report
from shared._errors import InputError
from shared._files import write_atomically

_MOST_ROWS = 30_000_000

DaysOption = Annotated[int, option("days", "How many days.", "N", min=1, max=366)]
FirstDayOption = Annotated[str, option("from", "The first day.", "TIME")]
CorrelationOption = Annotated[
    float, option("correlation", "Of the clouds over two roofs: 0 unrelated, 1 the same.", "R")
]


def generate_command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.csv[.gz]", help="Where to write.")
    ],
    feeder_path: options.FeederArgument = None,
    feeder_output: Annotated[
        Path | None,
        option("feeder-output", "Write the feeder, with any PV that was added.", "FILE.json"),
    ] = None,
    pv_share: options.PvShareOption = None,
    days: DaysOption = 3,
    first_day: FirstDayOption = "2025-06-19",
    seed: options.SeedOption = 0,
    correlation: CorrelationOption = DEFAULT_CORRELATION,
    conditions: Annotated[
        options.LabConditions | None,
        option("conditions", f"Add the voltages that meters would read. {options.CONDITIONS_HELP}"),
    ] = None,
) -> None:
    """Write synthetic one-minute readings for a feeder."""
    check_writable(output, feeder_path)
    if feeder_output is not None:
        check_writable(feeder_output, feeder_path, output)
    model = options.choose_model(feeder_path)
    feeder = options.with_pv(model, pv_share, seed)
    if feeder_output is None and feeder.inverters != model.inverters:
        raise InputError("the readings will fit only the feeder with that PV; add --feeder-output")
    start = resolve_time(first_day, feeder)
    readings = _generate(feeder, start, start + timedelta(days=days), seed, correlation)
    if conditions is not None:
        readings = _as_metered(GroundTruth(feeder, conditions_named(conditions), seed), readings)
    write_readings(readings, output, feeder.timezone, origin="synthetic")
    say(f"Wrote {len(readings):,} readings to {output}. {SYNTHETIC_LABEL}")
    if feeder_output is not None:
        write_atomically(feeder_output, dump_feeder(feeder))
        say(f"Wrote their feeder to {feeder_output}.")


def backtest_command(
    feeder_path: options.FeederArgument = None,
    pv_share: options.PvShareOption = None,
    days: DaysOption = 1,
    first_day: FirstDayOption = "2025-06-21",
    hours: Annotated[str, option("hours", "The hours of each day to score.", "11-18")] = "11-18",
    controllers: Annotated[str, option("controllers", "Which to score.", "A,B")] = ", ".join(
        (*BASELINES, "rules")
    ),
    seed: options.SeedOption = 0,
    correlation: CorrelationOption = DEFAULT_CORRELATION,
    conditions: Annotated[
        ConditionsName, option("conditions", f"linear: no closed loop. {options.CONDITIONS_HELP}")
    ] = "exact",
    setpoints: options.SetpointsOption = None,
    report: Annotated[
        Path | None, option("report", "Write a self-contained report.", "FILE.html")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Backtest a feeder on synthetic readings. The model needs no inverters of its own."""
    for output in filter(None, (setpoints, report)):
        check_writable(output, feeder_path)
    parse_hours(hours)
    feeder = options.choose_feeder(feeder_path, pv_share, seed)
    start = resolve_time(first_day, feeder)
    first = synthetic_history_start(feeder, start)
    readings = _generate(feeder, first, start + timedelta(days=days), seed, correlation)
    with progress_bar("Backtest") as progress:
        result = record_backtest(
            feeder,
            readings,
            start=start,
            hours=hours,
            controllers=split_list(controllers),
            progress=progress,
            conditions=conditions,
            seed=seed,
        )
    print_result(result, True, as_json, setpoints)
    if report is not None:
        write_report(result, [], report, sources={"Feeder": feeder_path})


def _as_metered(ground_truth: GroundTruth, readings: Readings) -> Readings:
    """A file has no place for telemetry, so what agents report joins their sites' readings."""
    sent = reported_readings(ground_truth, readings)
    sites = Rows.join(Rows.from_table(table, "site") for table in (sent.sites, sent.telemetry))
    return Readings(sites.merged().to_table("site"), sent.flows, voltages=sent.voltages)


def _generate(
    feeder: Feeder, start: datetime, end: datetime, seed: int, correlation: float
) -> Readings:
    minutes = (end - start) // MINUTE
    if minutes * len(feeder.sites) > _MOST_ROWS:
        raise InputError(
            f"that is {minutes * len(feeder.sites):,} readings, and the limit is {_MOST_ROWS:,}; "
            "ask for fewer --days"
        )
    readings = synthetic_readings(feeder, start, minutes, seed=seed, correlation=correlation)
    return replace(readings, notes=(SYNTHETIC_LABEL,))
