"""`kernelvar export-curves`, and the options that it shares with `kernelvar curves`."""

import sys
from collections.abc import Mapping
from math import isclose
from pathlib import Path
from typing import Annotated

import typer

from kernelvar._cli import settings
from kernelvar._cli.console import check_writable, warn
from kernelvar._design import feeder_script_path, read_curves, write_epri, write_opendss
from kernelvar._feeder import Feeder
from shared._curve import Curve
from shared._errors import InputError

EpriOption = Annotated[
    Path | None,
    typer.Option(metavar="FOLDER", help="Write EPRI's settings CSV, a file for each inverter."),
]
OpenDssOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Write an OpenDSS script for your own model, and beside it one with the whole feeder.",
    ),
]


def export_curves_command(
    feeder_path: settings.FeederPath,
    curves_path: Annotated[
        Path, typer.Argument(metavar="CURVES", help="The file that `kernelvar curves` wrote.")
    ],
    epri: EpriOption = None,
    opendss: OpenDssOption = None,
) -> None:
    """Write volt-var curves as inverter settings, or as an OpenDSS script."""
    if epri is None and opendss is None:
        raise InputError("say what to write: --epri FOLDER, --opendss FILE, or both")
    check_exports(epri, opendss, feeder_path, curves_path)
    feeder, design = settings.load_feeder(feeder_path), read_curves(curves_path)
    if changed := [
        f"the curve of {site!r} is for {kva:g} kVA, and its inverter has {inverter.kva:g}"
        for site, inverter in feeder.inverters.items()
        if not isclose(kva := design.ratings_kva.get(site, inverter.kva), inverter.kva)
    ]:
        raise InputError(f"{curves_path} does not fit {feeder_path}; design again", changed)
    if design.feeder != feeder.name:
        warn([f"the curves are those of feeder {design.feeder!r}, and this is {feeder.name!r}"])
    export(feeder, design.curves, epri, opendss)


def check_exports(epri: Path | None, opendss: Path | None, *others: Path | None) -> None:
    """`others` are the command's inputs and outputs, which no export may write over."""
    if opendss is not None:
        check_writable(opendss, epri, *others)
        check_writable(feeder_script_path(opendss), epri, *others)
    if epri is None:
        return
    if not (epri if epri.exists() else epri.absolute().parent).is_dir():
        raise InputError(f"cannot write {epri}: give a folder, or a new name in one that exists")
    for path in filter(None, others):
        if epri.resolve() == (path.parent if path.suffix.lower() == ".csv" else path).resolve():
            raise InputError(f"the settings files could be mixed up with {path}: use a new folder")


def export(
    feeder: Feeder, curves: Mapping[str, Curve], epri: Path | None, opendss: Path | None
) -> None:
    """Says what it wrote on standard error, which leaves standard output to `--json`."""
    if epri is not None:
        warn(write_epri(feeder, curves, epri))
        print(f"Wrote {len(curves)} settings files to {epri}.", file=sys.stderr)
    if opendss is not None:
        warn(write_opendss(feeder, curves, opendss))
        whole = feeder_script_path(opendss)
        print(f"Wrote {opendss} for your own model, and {whole} to run alone.", file=sys.stderr)
