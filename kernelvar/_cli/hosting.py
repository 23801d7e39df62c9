"""`kernelvar hosting`."""

import sys
from typing import Annotated, Any

import typer

from kernelvar._cli import settings
from kernelvar._cli.backtest import print_heading
from kernelvar._cli.console import (
    JsonFlag,
    check_writable,
    print_json,
    print_table,
    progress_bar,
    warn,
)
from kernelvar._cli.readings import with_read_options
from kernelvar._hosting import CONTROLLERS, SCOPE, Hosting, Trial, hosting
from kernelvar._readings import ReadOptions, read_readings
from kernelvar._report import (
    hosting_capacities,
    hosting_comparisons,
    hosting_criterion,
    hosting_outcome,
)


@with_read_options
def hosting_command(
    feeder_path: settings.FeederPath,
    readings_path: settings.ReadingsPath,
    share: Annotated[
        float,
        typer.Option(metavar="PERCENT", help="Of the scored time, may be outside the band."),
    ] = 1.0,
    controllers: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Any of the backtest's. Rules take by far the longest.",
            show_default=", ".join(CONTROLLERS),
        ),
    ] = None,
    max_factor: Annotated[
        float, typer.Option(metavar="F", help="The largest size to try, in times today's.")
    ] = 10.0,
    tolerance: Annotated[
        float,
        typer.Option(metavar="PERCENT", help="Between the size that holds and the one that fails."),
    ] = 2.0,
    start: settings.FromOption = None,
    end: settings.ToOption = None,
    hours: settings.HoursOption = None,
    conditions: settings.ConditionsOption = "exact",
    supply: settings.SupplyOption = None,
    seed: settings.SeedOption = 0,
    report: settings.ReportOption = None,
    inputs: settings.InputsOption = None,
    voltage_weight: settings.WeightOption = None,
    voltage_band: settings.BandOption = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Find how much PV the feeder takes under each controller before voltage leaves the band.

    Only voltage is judged, not thermal limits.
    Without --from and --hours, the sunny hours of one sunny day are scored.
    """
    if report is not None:
        check_writable(report, feeder_path, readings_path, supply)
    feeder = settings.load_feeder(
        feeder_path, inputs=inputs, voltage_weight=voltage_weight, voltage_band=voltage_band
    )
    result = hosting(
        feeder,
        read_readings(readings_path, feeder, read_options),
        controllers=None if controllers is None else settings.split_list(controllers),
        share_percent=share,
        max_factor=max_factor,
        tolerance_percent=tolerance,
        start=start,
        end=end,
        hours=hours,
        conditions=conditions,
        supply=supply,
        seed=seed,
        progress=lambda name, factor: progress_bar(f"{name} at {factor:g} times"),
        tried=_print_trial,
    )
    if as_json:
        print_json(result.summary())
    else:
        _print_capacities(result)
    sys.stdout.flush()
    warn(result.notes)
    if report is not None:
        # Only a report needs plotly, which is slow to import.
        from kernelvar._report import write_hosting_report

        sources = {"Feeder": feeder_path, "Readings": readings_path, "Supply file": supply}
        write_hosting_report(result, report, sources=sources)


def _print_trial(name: str, trial: Trial) -> None:
    print(f"{name} at {trial.factor:g} times: {hosting_outcome(trial)}", file=sys.stderr)


def _print_capacities(result: Hosting) -> None:
    summary = result.summary()
    print_heading(result.without_pv)
    print(f"Hours: {summary['hours']}.\n{hosting_criterion(result)}.")
    costs = ("Outside\n%", "Losses\nkWh", "Reactive\nkvarh")
    own, today = [], []
    for name, found in summary["controllers"].items():
        held = found["capacity"]
        sizes = [_cell(trial, "factor", 2) for trial in (held, found["exceeded"])]
        sizes += [_cell(held, key, 1) for key in ("pv_kw", "inverter_kva")]
        own.append([name, *sizes, *_costs(held)])
        today.append([name, *_costs(found["today"])])
    print("\nEach at its own capacity\n")
    sizes = ["Holds\ntimes", "Fails\ntimes", "PV\nkW", "Inverters\nkVA"]
    print_table(["Controller", *sizes, *costs], own)
    print("\nAll at today's size\n")
    print_table(["Controller", *costs], today)
    sentences = [*hosting_capacities(result), *hosting_comparisons(result)]
    print("", *sentences, f"\n{SCOPE}.", sep="\n")


def _costs(trial: dict[str, Any] | None) -> list[str]:
    decimals = {"outside_percent": 2, "loss_kwh": 1, "reactive_kvarh": 0}
    return [_cell(trial, key, places) for key, places in decimals.items()]


def _cell(trial: dict[str, Any] | None, key: str, decimals: int) -> str:
    return "n/a" if trial is None or trial[key] is None else f"{trial[key]:,.{decimals}f}"
