"""`kernelvar suggest-meters`."""

from dataclasses import asdict
from typing import Annotated

import typer

from kernelvar._cli import settings
from kernelvar._cli.console import JsonFlag, print_json, progress_bar, warn
from kernelvar._cli.readings import with_read_options
from kernelvar._design import suggest_meters
from kernelvar._readings import ReadOptions, read_readings
from kernelvar._snapshots import align


@with_read_options
def suggest_meters_command(
    feeder_path: settings.FeederPath,
    readings_path: settings.ReadingsPath,
    count: Annotated[
        int, typer.Option("--count", "-k", min=1, max=30, help="The most lines to meter.")
    ] = 5,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Name the lines most worth a flow meter, with the gap to expect for each count."""
    feeder = settings.load_feeder(feeder_path)
    readings = read_readings(readings_path, feeder, read_options)
    snapshots = align(feeder, readings)
    with progress_bar("Trying meters") as progress:
        choices = suggest_meters(feeder, snapshots, count, progress)
    warn([*readings.notes, *snapshots.coverage.notes])
    if as_json:
        print_json({"feeder": feeder.name, "choices": [asdict(choice) for choice in choices]})
        return
    print("Meters   Gap %  Line to add")
    for choice in choices:
        gap = "n/a" if choice.gap_percent is None else f"{choice.gap_percent:.3f}"
        print(f"{len(choice.lines):6} {gap:>7}  {''.join(choice.lines[-1:])}".rstrip())
    if why := choices[0].why_no_gap:
        print(f"There is no gap, because {why}.")
    if len(choices) <= count:
        print("No other line's flow says anything new.")
    print("\nList the lines that you meter under flow_meters in the feeder file.")
