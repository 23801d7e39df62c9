"""`kernelvar feeder import` and `kernelvar feeder check`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from kernelvar._cli.console import JsonFlag, check_writable, new_app, print_json, warn
from kernelvar._cli.settings import split_list
from kernelvar._feeder import amend_feeder, apply_site_table, dump_feeder
from kernelvar._grid import CHECK_POINTS, KVA_PER_KW, add_inverters, check_feeder, set_bases
from kernelvar._importers import import_model
from shared._errors import InputError, KernelvarError
from shared._files import write_atomically

app = new_app("Import, check and calibrate feeder models.")

ModelPath = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL",
        help="An OpenDSS master file, pandapower JSON, a MATPOWER .m case or a feeder file.",
    ),
]
Frequency = Annotated[
    float | None,
    typer.Option(
        min=1,
        max=1000,
        envvar="KERNELVAR_FREQUENCY",
        help="Hz, for an OpenDSS model that relies on a remembered default. Else 60.",
    ),
]
PairLegs = Annotated[
    bool, typer.Option(help="Make one site of a 120/240 V home that is drawn as two loads.")
]
AcceptDifference = Annotated[
    bool,
    typer.Option(
        "--accept-difference", help="Go on even if the feeder does not solve as its model does."
    ),
]


@app.command("import")
def import_command(
    model: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="The feeder file to write.")],
    table: Annotated[
        Path | None,
        typer.Option(
            "--inverters",
            "--table",
            metavar="TABLE",
            help="A CSV file with site, kva and meter_id columns.",
        ),
    ] = None,
    pv_share: Annotated[
        float | None,
        typer.Option(help="Add inverters until this share of the loads has one; 1 is all."),
    ] = None,
    kva_per_kw: Annotated[
        float, typer.Option(help="The rating of those inverters, per kW of nominal load.")
    ] = KVA_PER_KW,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the loads for --pv-share.")] = 0,
    name: Annotated[str | None, typer.Option(help="The feeder's name.")] = None,
    timezone: Annotated[
        str | None,
        typer.Option(envvar="KERNELVAR_TIMEZONE", help="Such as America/Denver. Else UTC."),
    ] = None,
    base_kva: Annotated[
        float | None, typer.Option(help="The per-unit base. Else the total nominal load.")
    ] = None,
    flow_meters: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Lines whose flow rules may use, or 'none'."),
    ] = None,
    voltage_meters: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Buses whose voltage is metered, or 'none'."),
    ] = None,
    bus_kv: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BUS=KV,...",
            help="The voltage base of a bus and its zone, from phase to neutral.",
        ),
    ] = None,
    frequency: Frequency = None,
    pair_legs: PairLegs = True,
    accept_difference: AcceptDifference = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a model as a self-contained feeder file, which the operator accepts."""
    check_writable(output, model, table)
    imported = import_model(
        model, frequency_hz=frequency, pair_legs=pair_legs, accept_difference=accept_difference
    )
    feeder, notes = imported.feeder, list(imported.notes)
    if bus_kv:
        feeder, base_notes = set_bases(feeder, _bases(bus_kv))
        notes += base_notes
    changes: dict[str, Any] = {"name": name, "timezone": timezone, "base_kva": base_kva}
    for key, text in (("flow_meters", flow_meters), ("voltage_meters", voltage_meters)):
        if text is not None:
            changes[key] = [] if split_list(text) == ["none"] else split_list(text)
    if changes := {key: value for key, value in changes.items() if value is not None}:
        feeder = amend_feeder(feeder, "the feeder with these options", **changes)
    if table is not None:
        feeder, table_notes = apply_site_table(feeder, table)
        notes += table_notes
    if pv_share is not None:
        feeder = add_inverters(feeder, pv_share, kva_per_kw=kva_per_kw, seed=seed)
    if not feeder.inverters:
        notes.append("there are no inverters; add some with --inverters TABLE or --pv-share")
    write_atomically(output, dump_feeder(feeder))
    sites, inverters = len(feeder.sites), len(feeder.inverters)
    if as_json:
        summary = {"output": str(output), "name": feeder.name, "sites": sites}
        meters = {"flow_meters": feeder.flow_meters, "voltage_meters": feeder.voltage_meters}
        print_json(
            summary
            | {"inverters": inverters, "agents": len(feeder.agents), **meters, "notes": notes}
        )
    else:
        warn(notes)
        print(f"Wrote {output}: feeder {feeder.name}, {sites:,} sites, {inverters:,} inverters.")
        print(
            f"Time zone {feeder.timezone}; flow meters: {', '.join(feeder.flow_meters) or 'none'}; "
            f"voltage meters: {', '.join(feeder.voltage_meters) or 'none'}."
        )


def _bases(texts: list[str]) -> dict[str, float]:
    bases = {}
    for text in split_list(",".join(texts)):
        bus, _, kv = text.rpartition("=")
        try:
            bases[bus.strip()] = float(kv)
        except ValueError:
            bus = ""
        if not bus:
            raise InputError(f"--bus-kv takes BUS=KV, such as home=0.24, not {text!r}")
    return bases


@app.command("check")
def check_command(
    model: ModelPath,
    points: Annotated[
        int, typer.Option(min=1, max=100_000, help="How many operating points to try.")
    ] = CHECK_POINTS,
    frequency: Frequency = None,
    pair_legs: PairLegs = True,
    accept_difference: AcceptDifference = False,
    as_json: JsonFlag = False,
) -> None:
    """Summarise a feeder, list its problems, and compare its linear model with AC power flow."""
    try:
        imported = import_model(
            model, frequency_hz=frequency, pair_legs=pair_legs, accept_difference=accept_difference
        )
        report = check_feeder(imported.feeder, points)
    except KernelvarError as error:
        listed = error.problems if isinstance(error, InputError) else ()
        if as_json:
            print_json({"problems": listed or [str(error)]})
        elif isinstance(error, InputError) and listed:  # all of them, where other commands abridge
            raise KernelvarError("\n  - ".join([f"{error.summary}:", *listed])) from None
        raise
    report["notes"] = [*imported.notes, *report["notes"]]
    if as_json:
        print_json(report)
    else:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    rows = {
        "Network": "{buses:,} buses, {nodes:,} nodes, {lines:,} lines, {loops:,} loops",
        "Devices": "{transformers:,} transformers, {regulators:,} regulators, "
        "{capacitors:,} capacitors ({switched_capacitors:,} switched)",
        "Sites": "{sites:,}, with {nominal_load_kw:,.0f} kW of nominal load",
        "Inverters": "{inverters:,}, rated {inverter_kva:,.0f} kVA in all",
    }
    rows = {label: text.format_map(report) for label, text in rows.items()}
    if without := report["inverters"] - report["agents"]:
        rows["Inverters"] += f"; {without:,} without an agent"
    rows["Flow meters"] = ", ".join(report["flow_meters"]) or "none"
    rows["Voltage meters"] = ", ".join(report["voltage_meters"]) or "none"
    if full_load := report["full_load"]:
        text = "{min_voltage_pu:.4f} to {max_voltage_pu:.4f} pu, {loss_kw:,.1f} kW of losses"
        rows["At full load"] = text.format_map(full_load)
    text = "median {median:.5f} pu, max {max:.5f} pu (node {worst_node}), over {points} points"
    rows["Linear model error"] = text.format_map(report["voltage_error_pu"])
    if controlled := report["voltage_error_with_controls_pu"]:
        rows["  with devices moving"] = text.format_map(controlled)
    print(f"Feeder {report['name']}: no problems found")
    for label, value in rows.items():
        print(f"  {label:<23}{value}")
    for note in report["notes"]:
        print(f"Note: {note}")
