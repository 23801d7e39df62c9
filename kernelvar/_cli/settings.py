"""Options that several commands share, and the feeder file as they amend it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kernelvar._backtest import ConditionsName
from kernelvar._cli.console import warn
from kernelvar._feeder import Feeder, parse_feeder
from kernelvar._importers import import_model
from shared._errors import InputError


def _override(name: str, text: str, metavar: str) -> Any:
    return typer.Option(
        f"--{name}",
        help=text,
        metavar=metavar,
        envvar=f"KERNELVAR_{name.upper().replace('-', '_')}",
        rich_help_panel="Overriding the feeder file",
    )


FeederPath = Annotated[
    Path, typer.Argument(metavar="FEEDER", help="A feeder file, or a model that can be imported.")
]
ReadingsPath = Annotated[
    Path, typer.Argument(metavar="READINGS", help="A readings file, or a folder of them.")
]
FromOption = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="First scored time; what is earlier is history."),
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end, exclusive.")]
HoursOption = Annotated[
    str | None, typer.Option("--hours", metavar="11-18", help="Only these hours of each day.")
]
ConditionsOption = Annotated[
    ConditionsName,
    typer.Option(
        help="linear: no closed loop. exact: the feeder as its file has it. field: a moving "
        "supply, wrong impedances and sensor errors. sparse: field, with day-old meters."
    ),
]
SupplyOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE.csv", help="The source's voltage, where the readings lack it."),
]
SeedOption = Annotated[int, typer.Option(help="Draws the errors of field and sparse.")]
ReportOption = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")
]
WeightOption = Annotated[
    float | None, _override("voltage-weight", "0 minimises losses, 1 voltage deviation.", "W")
]
BandOption = Annotated[
    str | None, _override("voltage-band", "The voltage band in per unit.", "LOW,HIGH")
]
InputsOption = Annotated[
    str | None, _override("inputs", "Rule inputs, such as local,flows or all.", "A,B")
]
SolverOption = Annotated[str | None, _override("solver", "admm (default) or osqp.", "NAME")]
MethodOption = Annotated[
    str | None,
    _override(
        "method", "rules, rules-local, paper-linear, paper-polynomial or paper-gaussian.", "NAME"
    ),
]


def split_list(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def split_numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in split_list(text)]
    except ValueError:
        raise InputError(f"{option} takes numbers separated by commas, not {text!r}") from None


def load_feeder(path: Path, **changes: Any) -> Feeder:
    imported = import_model(path)
    warn(imported.notes)
    return override(imported.feeder, **changes)


def override(
    feeder: Feeder,
    *,
    voltage_weight: float | None = None,
    voltage_band: str | None = None,
    inputs: str | None = None,
    solver: str | None = None,
    method: str | None = None,
) -> Feeder:
    """The feeder with the given settings replaced, validated again."""
    band = None if voltage_band is None else split_numbers(voltage_band, "--voltage-band")
    selectors = None if inputs is None else split_list(inputs)
    changes = {
        ("objective", "voltage_weight"): voltage_weight,
        ("objective", "voltage_band_pu"): band,
        ("design", "inputs"): selectors,
        ("design", "solver"): solver,
        ("design", "method"): method,
    }
    if all(value is None for value in changes.values()):
        return feeder
    document = feeder.model_dump(mode="json")
    for (section, name), value in changes.items():
        if value is not None:
            document[section][name] = value
    return parse_feeder(document, "the feeder with these options")
