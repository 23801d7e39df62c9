"""The power flow results that a pandapower file holds."""

from collections.abc import Mapping, Sequence
from math import isclose

from kernelvar._feeder import Generator
from kernelvar._importers.comparison import Solution
from kernelvar._importers.pandapower.tables import Row

_RUN_AGAIN = "run pandapower.runpp and save it again"


def stored_solution(
    tables: Mapping[str, list[Row]], names: Mapping[str, str], injections: Sequence[Generator]
) -> Solution | str:
    """`names` are the buses' by index. A text says why the results cannot be used."""
    try:
        results = {row["index"]: row for row in tables.get("res_bus", ())}
        if not any("vm_pu" in row for row in results.values()):
            return f"the file holds no AC results; {_RUN_AGAIN}"
        if results.keys() != names.keys() or _outdated(tables, results):
            return f"its results are not for the loads and sources that it states; {_RUN_AGAIN}"
        base_kv = {names[row["index"]]: row.number("vn_kv") for row in tables["bus"]}
        voltages = {
            names[index]: {1: complex(row.number("vm_pu", 0) * base_kv[names[index]])}
            for index, row in results.items()
        }
    except (LookupError, ValueError, TypeError):
        return f"its results cannot be read; {_RUN_AGAIN}"
    advice = f", unless the network was changed after it was solved: {_RUN_AGAIN}"
    return Solution(voltages, base_kv, injections=injections, advice=advice)


def _outdated(tables: Mapping[str, list[Row]], buses: Mapping[str, Row]) -> bool:
    """A file keeps its results when it is changed, and also those of an optimal power flow."""
    for table in ("load", "sgen", "storage", "ext_grid"):
        results = {row["index"]: row for row in tables.get(f"res_{table}", ())}
        for row in tables.get(table, ()):
            if "vm_pu" not in (bus := buses[str(int(row["bus"]))]):
                continue
            on, result = row.get("in_service", True), results.get(row["index"], Row())
            pairs = [(row.number("vm_pu", 1), bus.number("vm_pu"))] if on else []
            if table != "ext_grid":
                scale = on * row.number("scaling", 1)
                pairs = [
                    (scale * row.number(c, 0), result.number(c, 0)) for c in ("p_mw", "q_mvar")
                ]
            if not all(isclose(*pair, rel_tol=1e-4, abs_tol=1e-7) for pair in pairs):
                return True
    return False
