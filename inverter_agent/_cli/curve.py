"""`kernelvar-agent curve`. Each command imports its own parts, so that others start quickly."""

from collections.abc import Callable
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from inverter_agent._cli.console import (
    Command,
    DeviceArgument,
    JsonFlag,
    given_options,
    print_report,
    with_options,
)
from inverter_agent._drivers import VRef
from inverter_agent._settings import DeviceSettings, load_settings
from shared._curve import CurveFile
from shared._errors import InputError
from shared._wording import some

app = typer.Typer(
    help="Give an inverter a volt-var curve of its own, through SunSpec model 705.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_REACHING = {"unit", "nominal_voltage_v", "device_timeout_s"}
_FINDING_AGENT = {"cache_file", "record_file"}
_WAIT_S = 10.0

BackupOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Keeps the earlier settings. Default: in ~/.local/state/kernelvar."
    ),
]
VRefOption = Annotated[
    VRef,
    typer.Option(
        help="nominal keeps VRef at 100 %. Otherwise VRef is the curve's own, and this says what "
        "it does in this inverter."
    ),
]
WaitOption = Annotated[
    float, typer.Option(min=0, max=600, help="How long the inverter may take to adopt a curve.")
]
DryRunFlag = Annotated[bool, typer.Option("--dry-run", help="Check and report; write nothing.")]


class Priority(StrEnum):
    active = "active"
    reactive = "reactive"


def _only(names: set[str]) -> Callable[[Command], Command]:
    return with_options(DeviceSettings, omit=DeviceSettings.model_fields.keys() - names)


def _settings(**options: Any) -> DeviceSettings:
    return load_settings(DeviceSettings, given_options(**options))


def _read(path: Path, site: str) -> CurveFile:
    try:
        file = CurveFile.model_validate_json(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        faults = [": ".join([*map(str, fault["loc"]), fault["msg"]]) for fault in error.errors()]
        raise InputError(f"{path} is not a file of `kernelvar curves`", faults) from None
    if site not in file.curves:
        lacking = f"has no curve for site {site!r}" if site else "needs a --site"
        raise InputError(f"{path} {lacking}; its sites include {some(file.curves)}")
    return file


@app.command("install")
@_only(_REACHING | _FINDING_AGENT)
def install_command(
    curves: Annotated[Path, typer.Argument(help="The file that `kernelvar curves` wrote.")],
    device: DeviceArgument = None,
    site: Annotated[str, typer.Option(envvar="KERNELVAR_SITE", help="Whose curve it is.")] = "",
    serial_number: Annotated[str | None, typer.Option(help="Refuse any other inverter.")] = None,
    replace_modes: Annotated[
        bool, typer.Option("--replace-modes", help="Switch its other var modes off.")
    ] = False,
    priority: Annotated[
        Priority, typer.Option(help="The power that comes first at the kVA limit.")
    ] = Priority.active,
    vref: VRefOption = VRef.NOMINAL,
    max_error_percent: Annotated[
        float, typer.Option(min=0, max=100, help="From rounding, in percent of the kVA rating.")
    ] = 5.0,
    wait_s: WaitOption = _WAIT_S,
    backup_file: BackupOption = None,
    dry_run: DryRunFlag = False,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Install a site's curve, switch it on, and read it back. Stop the inverter's agent first."""
    from inverter_agent._setup.curve_install import Installation, install
    from inverter_agent._setup.curve_inverter import CurveInverter

    settings = _settings(device=device, **options)
    file = _read(curves, site)
    job = Installation(
        site=site,
        curve=file.curves[site],
        rating_kva=file.ratings_kva.get(site),
        serial_number=serial_number,
        reactive_priority=priority is Priority.reactive,
        replace_modes=replace_modes,
        max_error_percent=max_error_percent,
        dry_run=dry_run,
    )
    with closing(CurveInverter(settings, backup_file, vref, wait_s)) as inverter:
        print_report({"feeder": file.feeder} | install(inverter, job), as_json)


@app.command("show")
@_only(_REACHING)
def show_command(
    device: DeviceArgument = None,
    vref: VRefOption = VRef.NOMINAL,
    backup_file: BackupOption = None,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Show the live curve, and whether the inverter's vars are on it. Writes nothing."""
    from inverter_agent._setup.curve_inverter import CurveInverter

    with closing(CurveInverter(_settings(device=device, **options), backup_file, vref)) as inverter:
        print_report(inverter.show(), as_json)


@app.command("restore")
@_only(_REACHING | _FINDING_AGENT)
def restore_command(
    device: DeviceArgument = None,
    wait_s: WaitOption = _WAIT_S,
    backup_file: BackupOption = None,
    dry_run: DryRunFlag = False,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Put back the curve and the var modes from before the first install."""
    from inverter_agent._setup.curve_install import restore
    from inverter_agent._setup.curve_inverter import CurveInverter

    settings = _settings(device=device, **options)
    with closing(CurveInverter(settings, backup_file, adoption_s=wait_s)) as inverter:
        print_report(restore(inverter, dry_run=dry_run), as_json)
