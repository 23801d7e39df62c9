"""Importing a MATPOWER case (format version 2)."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from kernelvar._errors import FeederError
from kernelvar._feeder import Generator, Source, Winding, decode_text, read_bytes
from kernelvar._importers.balanced import BalancedBuilder
from kernelvar._importers.builder import Imported, problems_named, rounded
from kernelvar._importers.comparison import Solution, compared
from kernelvar._importers.matpower.matlab import run_case
from kernelvar._importers.matpower.solution import ISOLATED, SLACK, solve_case

_PV = 2
_COLUMNS = {"bus": 10, "gen": 8, "branch": 11}


def import_matpower(path: Path, accept_difference: bool = False) -> Imported:
    case = run_case(decode_text(read_bytes(path), str(path), fallback="cp1252"), str(path))
    base_mva, buses, generators, branches = _tables(case, path)
    builder = BalancedBuilder(str(path))
    kinds = {_name(row[0]): row[1] for row in buses}
    for number, kind, mw, mvar, shunt_mw, shunt_mvar, _, _, _, kv in buses:
        with problems_named(builder, f"bus {(bus := _name(number))}"):
            builder.add_bus(bus, rounded(kv) or 1.0)  # a case in per unit need not state kV
            if kind != ISOLATED:
                builder.add_shunt(
                    f"shunt{bus}", bus, complex(shunt_mw, shunt_mvar) / builder.kv[bus] ** 2
                )
            if mw or mvar:
                builder.add_balanced_load(f"s{bus}", bus, 1000 * complex(mw, mvar))
    angles = {_name(row[0]): row[8] for row in buses}
    for count, (number, mw, mvar, _, _, voltage_pu, _, status) in enumerate(generators, 1):
        with problems_named(builder, name := f"gen{count}"):
            if status <= 0:
                continue
            kind = kinds[bus := _name(number)]
            if kind == _PV:
                builder.voltage_controlled.append(bus)
            elif kind != SLACK:
                builder.note("generators are held at the model's kW and kvar", name)
                builder.generators.append(
                    Generator(id=name, bus=bus, kw=1000 * mw, kvar=1000 * mvar)
                )
            elif all(source.bus != bus for source in builder.sources):
                builder.sources.append(
                    Source(bus=bus, voltage_pu=voltage_pu, angle_deg=angles[bus])
                )
    seen = Counter[str]()
    for row in branches:
        ends = _name(row[0]), _name(row[1])
        seen[name := "-".join(ends)] += 1
        name += f"_{seen[name]}" if seen[name] > 1 else ""
        with problems_named(builder, f"branch {name}"):
            if row[10] > 0 and ISOLATED not in (kinds[ends[0]], kinds[ends[1]]):
                _add_branch(builder, name, ends, row, base_mva)
    imported = builder.finish(path.stem)
    return compared(imported, _own_solution(case, builder), str(path), accept_difference)


def _own_solution(case: dict[str, Any], builder: BalancedBuilder) -> Solution | str:
    tables = (case[name][:, :width] for name, width in _COLUMNS.items())
    with np.errstate(all="ignore"):
        solved = solve_case(float(np.ravel(case["baseMVA"])[0]), *tables)
    if solved is None:
        return "none was found from its tables"
    names = [_name(number) for number in case["bus"][:, 0]]
    voltages = {bus: {1: pu * builder.kv[bus]} for bus, pu in zip(names, solved[0], strict=True)}
    load_kw = dict(zip(names, 1000 * solved[1], strict=True))
    return Solution(voltages, builder.kv, load_kw, injections=builder.injections)


def _name(number: float) -> str:
    return f"{number:.15g}"


def _tables(case: dict[str, Any], path: Path) -> tuple[float, Any, Any, Any]:
    problems = [
        f"mpc.{name} must be a matrix with at least {width} columns"
        for name, width in _COLUMNS.items()
        if np.ndim(case.get(name, ())) != 2 or case[name].shape[1] < width
    ]
    base = np.ravel(case.get("baseMVA", 0))
    if base.size != 1 or not 0 < base[0] < np.inf:
        problems.append("mpc.baseMVA must be a positive number")
    if np.size(case.get("dcline", ())):
        problems.append("DC lines are not supported")
    if problems:
        raise FeederError(f"{path} is not a usable MATPOWER case", problems)
    buses, generators, branches = (case[name][:, :n].tolist() for name, n in _COLUMNS.items())
    return float(base[0]), buses, generators, branches


def _add_branch(
    builder: BalancedBuilder, name: str, ends: tuple[str, str], row: list[float], base_mva: float
) -> None:
    """MATPOWER's branch is a pi section behind an ideal transformer at the from end."""
    r, x, b, ratio, lag_deg = row[2], row[3], row[4], row[8] or 1.0, row[9]
    from_kv, to_kv = builder.kv[ends[0]] * ratio, builder.kv[ends[1]]
    if from_kv == to_kv and ratio == 1 and not lag_deg:
        base_ohm = to_kv**2 / base_mva
        builder.add_line(name, ends, complex(r, x) * base_ohm, b / base_ohm)
        return
    windings = [
        Winding(bus=bus, kv=rounded(kv), kva=1000 * base_mva, r_percent=rounded(50 * r))
        for bus, kv in zip(ends, (from_kv, to_kv), strict=True)
    ]
    builder.add_transformer(name, windings, [100 * x], [lag_deg])
    for winding in windings:
        builder.add_shunt(f"{name}@{winding.bus}", winding.bus, 0.5j * b * base_mva / winding.kv**2)
