"""`kernelvar readings`, and the reading options that other commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from kernelvar._cli.console import JsonFlag, check_writable, new_app, print_json, print_table, warn
from kernelvar._importers import read_feeder
from kernelvar._readings import ReadOptions, read_paths, write_readings
from kernelvar._snapshots import summarise
from shared._errors import InputError

app = new_app("Check and convert meter readings.")

_Paths = Annotated[
    list[Path], typer.Argument(metavar="READINGS...", help="Files, folders or archives.")
]
_FeederOption = Annotated[
    Path | None,
    typer.Option("--feeder", metavar="FEEDER", help="Gives the sites, meter ids and time zone."),
]
_SITES_SHOWN = 40


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command an option for each field of its `read_options: ReadOptions` parameter."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != "read_options"]
    for name, field in ReadOptions.model_fields.items():
        flag = typer.Option(
            f"--{name.replace('_', '-')}",
            help=field.description,
            envvar=f"KERNELVAR_READ_{name.upper()}",
            show_envvar=False,
            rich_help_panel="Reading files",
        )
        kind: Any = field.annotation
        parameters.append(
            inspect.Parameter(
                f"read_{name}",
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[kind | None, flag],
            )
        )

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(f"read_{name}") for name in ReadOptions.model_fields}
        options = ReadOptions(**{name: value for name, value in given.items() if value})
        command(**arguments, read_options=options)

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


@app.command("check")
@with_read_options
def check_command(
    paths: _Paths,
    feeder_path: _FeederOption = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Show each site's energy and voltage, and what was left out; with --feeder, faulty meters."""
    feeder = None if feeder_path is None else read_feeder(feeder_path)
    summary = summarise(*read_paths(paths, feeder, read_options), feeder)
    if as_json:
        print_json(summary)
        return
    print(f"{summary['readings']:,} readings", end="")
    print(f" from {summary['from']} to {summary['to']}" if summary["readings"] else "")
    for key, meters in (("Site", summary["sites"]), ("Line", summary["lines"])):
        if powered := {name: meter for name, meter in meters.items() if meter["energy"]}:
            _print_energies(key, powered)
    for key, meters in (("Site", summary["sites"]), ("Bus", summary["buses"])):
        _print_voltages(key, meters, "voltage_pu", 4)
        _print_voltages(key, meters, "voltage_v", 1)
    _print_account(summary["account"])
    if summary["coverage"]:
        print(f"\n{summary['coverage']['measured_share']:.1%} of the feeder's data is measured.")
    warn(summary["notes"])


def _print_energies(key: str, meters: dict[str, dict[str, Any]]) -> None:
    totals = list(dict.fromkeys(name for meter in meters.values() for name in meter["energy"]))
    rows = []
    for name, meter in meters.items():
        energy = (f"{meter['energy'][t]:,.3f}" if t in meter["energy"] else "" for t in totals)
        every = f"{meter['interval_s'] / 60:.3g} min"
        rows.append([name, f"{meter['readings']:,}", every, *energy])
    _print_first_rows(key, ["Readings", "Every", *totals], rows)


def _print_account(account: dict[str, Any]) -> None:
    totals = list(account["input"]["energy"])
    entries = {"In the files": account["input"], "Used": account["used"]}
    entries |= {f"Left out: {entry['reason']}": entry for entry in account["left_out"]}
    rows = []
    for name, entry in entries.items():
        energy = (f"{entry['energy'][t]:,.3f}" if t in entry["energy"] else "" for t in totals)
        rows.append([name, f"{entry['rows']:,}", f"{entry['values']:,}", *energy])
    _print_first_rows("Account", ["Rows", "Values", *totals], rows)
    print("The account balances." if account["balanced"] else "The account does not balance.")


def _print_voltages(key: str, meters: dict[str, dict[str, Any]], field: str, digits: int) -> None:
    statistics = ("min", "median", "max")
    rows = [
        [name, f"{own['readings']:,}", *(f"{own[each]:,.{digits}f}" for each in statistics)]
        for name, meter in meters.items()
        if (own := meter.get(field))
    ]
    if rows:
        _print_first_rows(key, ["Readings", f"{field} min", "median", "max"], rows)


def _print_first_rows(key: str, headings: list[str], rows: list[list[str]]) -> None:
    print()
    print_table([key, *headings], rows[:_SITES_SHOWN])
    if len(rows) > _SITES_SHOWN:
        print(f"and {len(rows) - _SITES_SHOWN:,} more; --json lists all.")


@app.command("convert")
@with_read_options
def convert_command(
    paths: _Paths,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv or .csv.gz to write.")
    ],
    feeder_path: _FeederOption = None,
    as_json: JsonFlag = False,
    *,
    read_options: ReadOptions,
) -> None:
    """Write readings of any supported format as one plain file, which needs no options."""
    check_writable(output, *paths, feeder_path)
    if output.suffix.lower() in (".xlsx", ".json", ".xml", ".zip"):
        raise InputError(f"the output is CSV, so give it a name that ends in .csv, not {output}")
    feeder = None if feeder_path is None else read_feeder(feeder_path)
    readings, _ = read_paths(paths, feeder, read_options)
    write_readings(readings, output, feeder.timezone if feeder else "UTC")
    if as_json:
        print_json({"output": str(output), "readings": len(readings), "notes": readings.notes})
    else:
        warn([*readings.notes, f"wrote {len(readings):,} readings to {output}."])
