"""Importing a pandapower network saved as JSON."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import pi, sqrt
from pathlib import Path

from kernelvar._feeder import Connection, Generator, Inverter, Source, Winding
from kernelvar._grid import KVA_PER_KW
from kernelvar._importers.balanced import BalancedBuilder
from kernelvar._importers.builder import Imported, PvSystem, problems_named, rounded
from kernelvar._importers.comparison import compared
from kernelvar._importers.pandapower.solution import stored_solution
from kernelvar._importers.pandapower.tables import Row, read_tables

_UNSUPPORTED = ("xward", "dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
_SOLAR = re.compile(r"pv|solar|photovolt", re.IGNORECASE)
_NO_TYPE = ("", "wye", "delta")


def import_pandapower(document: object, path: Path, accept_difference: bool = False) -> Imported:
    tables, fields = read_tables(document, str(path))
    name, hertz = fields.get("name"), fields.get("f_hz")
    reader = _Reader(tables, str(path), hertz if isinstance(hertz, int | float) else 50.0)
    builder = reader.read()
    imported = builder.finish(name if name and isinstance(name, str) else path.stem)
    solution = stored_solution(tables, reader.buses, builder.injections)
    return compared(imported, solution, str(path), accept_difference)


class _Reader:
    def __init__(self, tables: dict[str, list[Row]], origin: str, hertz: float) -> None:
        self._tables, self._hertz = tables, hertz
        self._builder = BalancedBuilder(origin)
        self.buses = self._names("bus", "")
        self._out_of_service = {r["index"] for r in tables["bus"] if not r.get("in_service", True)}
        self._opened: set[tuple[str, str, str]] = set()
        self._inverters: list[PvSystem] = []

    def read(self) -> BalancedBuilder:
        steps: dict[str, Callable[[str, Row], None]] = {
            "bus": self._add_bus,
            "ext_grid": self._add_source,
            "gen": self._add_generator,
            "switch": self._add_switch,
            "line": self._add_line,
            "impedance": self._add_impedance,
            "trafo": self._add_transformer,
            "trafo3w": self._add_three_winding,
            "shunt": self._add_shunt,
            "ward": self._add_ward,
            "load": self._add_load,
            "asymmetric_load": self._add_load,
            "motor": self._add_motor,
            "sgen": self._add_static_generator,
            "asymmetric_sgen": self._add_static_generator,
            "storage": lambda name, row: self._hold(name, row, -self._power_kva(name, row)),
        }
        for table, add in steps.items():
            names = self.buses if table == "bus" else self._names(table, table)
            for row in self._in_service(table):
                with problems_named(self._builder, f"{table} {row['index']}"):
                    add(names[row["index"]], row)
        for table in _UNSUPPORTED:
            if any(self._in_service(table)):
                self._builder.problems.append(f"{table} elements are not supported")
        if any(self._in_service("controller")):
            self._builder.note("pandapower controllers are left out, so taps stay as they are set")
        for row in self._tables.get("bus_geodata", ()):
            with suppress(LookupError, ValueError, TypeError):
                self._builder.coordinates[self.buses[row["index"]]] = (
                    row.number("x"),
                    row.number("y"),
                )
        self._builder.add_inverters(self._inverters)
        return self._builder

    def _names(self, table: str, prefix: str) -> dict[str, str]:
        """The table's own names where they tell its rows apart, else the index."""
        rows = self._tables.get(table, [])
        names = {row["index"]: str(row.get("name", "")).strip() for row in rows}
        usable = table in ("bus", "line", "load", "sgen") and all(names.values())
        if usable and len(set(names.values())) == len(rows):
            return names
        return {index: f"{prefix}{index}" for index in names}

    def _in_service(self, table: str) -> Iterator[Row]:
        for row in self._tables.get(table, ()):
            at = [str(value) for column, value in row.items() if column.endswith("bus")]
            live = table == "bus" or self._out_of_service.isdisjoint(at)
            if table == "bus" or (live and row.get("in_service", True)):
                yield row

    def _bus(self, row: Row, column: str = "bus") -> str:
        return self.buses[str(int(row[column]))]

    def _add_bus(self, name: str, row: Row) -> None:
        self._builder.add_bus(name, row.number("vn_kv"))
        with suppress(LookupError, ValueError, TypeError):
            x, y = json.loads(row["geo"])["coordinates"][:2]
            self._builder.coordinates[name] = float(x), float(y)

    def _add_source(self, _: str, row: Row) -> None:
        voltage, angle = row.number("vm_pu", 1), row.number("va_degree", 0)
        self._builder.sources.append(
            Source(bus=self._bus(row), voltage_pu=voltage, angle_deg=angle)
        )

    def _add_generator(self, name: str, row: Row) -> None:
        if row.get("slack"):
            self._add_source(name, row)
        else:
            self._builder.voltage_controlled.append(self._bus(row))

    def _add_switch(self, name: str, row: Row) -> None:
        element, closed = str(int(row["element"])), row.get("closed", True)
        if row["et"] != "b":
            self._opened |= set() if closed else {(row["et"], element, self._bus(row))}
        elif closed and element not in self._out_of_service:
            ohm = row.number("z_ohm", 0) * (2 + 1j) / sqrt(5)  # pandapower's default R/X is 2
            self._builder.add_line(name, (self._bus(row), self.buses[element]), ohm)

    def _add_line(self, name: str, row: Row) -> None:
        ends = [self._bus(row, "from_bus"), self._bus(row, "to_bus")]
        km, parallel = row.number("length_km"), row.number("parallel", 1)
        ohm = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * km / parallel
        charging = 2e-9 * pi * self._hertz * row.number("c_nf_per_km", 0) * km * parallel
        leakage = 1e-6 * row.number("g_us_per_km", 0) * km * parallel
        closed = [bus for bus in ends if ("l", row["index"], bus) not in self._opened]
        if len(closed) == 2:
            self._builder.add_line(name, ends, ohm, charging)
        for bus in closed:
            # A line that is open at one end still draws its charging current from the other.
            shunt = leakage / 2 if len(closed) == 2 else complex(leakage, charging)
            self._builder.add_shunt(f"{name}@{bus}", bus, shunt)

    def _add_impedance(self, name: str, row: Row) -> None:
        ends = [self._bus(row, "from_bus"), self._bus(row, "to_bus")]
        z = complex(row.number("rft_pu"), row.number("xft_pu"))
        if z != complex(row.number("rtf_pu", z.real), row.number("xtf_pu", z.imag)) or any(
            row.get(column) for column in ("gf_pu", "bf_pu", "gt_pu", "bt_pu")
        ):
            raise ValueError("only a symmetric series impedance is supported")
        kva = 1000 * row.number("sn_mva")
        windings = [
            Winding(bus=bus, kv=self._builder.kv[bus], kva=kva, r_percent=50 * z.real)
            for bus in ends
        ]
        self._builder.add_transformer(name, windings, [100 * z.imag], [0])

    def _winding(self, row: Row, side: str, kva: float, r_percent: float) -> Winding:
        tap = 1.0
        for changer in ("tap", "tap2"):
            steps = row.number(f"{changer}_pos", 0) - row.number(f"{changer}_neutral", 0)
            if f"{changer}_pos" not in row or row.get(f"{changer}_side") != side:
                continue
            if row.get("tap_dependency_table") or (
                steps and (row.get(f"{changer}_step_degree") or row.get("tap_at_star_point"))
            ):
                raise ValueError("only taps that change the ratio at a terminal are supported")
            # From pandapower 3, which has bus_dc, a tap changer without a type has no effect.
            kind = row.get(f"{changer}_changer_type", None if "bus_dc" in self._tables else "Ratio")
            if steps and kind not in (None, "Ratio", "Symmetrical"):
                raise ValueError(f"{kind} tap changers are not supported")
            tap *= 1 + steps * row.number(f"{changer}_step_percent", 0) / 100 * bool(kind)
        kv = rounded(row.number(f"vn_{side}_kv") * tap)
        return Winding(
            bus=self._bus(row, f"{side}_bus"), kv=kv, kva=kva, r_percent=rounded(r_percent)
        )

    def _add_transformer(self, name: str, row: Row) -> None:
        if any(
            ("t", row["index"], self._bus(row, f"{s}_bus")) in self._opened for s in ("hv", "lv")
        ):
            return
        kva = 1000 * row.number("sn_mva")
        r, x = _short_circuit(row, "")
        windings = [
            self._winding(row, side, kva * row.number("parallel", 1), r / 2)
            for side in ("hv", "lv")
        ]
        lags = [row.number("shift_degree", 0)]
        self._builder.add_transformer(name, windings, [x], lags, _magnetising(row, kva))

    def _add_three_winding(self, name: str, row: Row) -> None:
        sides = ("hv", "mv", "lv")
        if any(("t3", row["index"], self._bus(row, f"{s}_bus")) in self._opened for s in sides):
            raise ValueError("an open switch at a three-winding transformer is not supported")
        kva = [1000 * row.number(f"sn_{side}_mva") for side in sides]
        # pandapower's hv, mv and lv tests are hv-mv, mv-lv and lv-hv, each on the smaller rating.
        hm, ml, lh = (
            complex(*_short_circuit(row, f"_{side}")) * kva[0] / min(kva[i], kva[(i + 1) % 3])
            for i, side in enumerate(sides)
        )
        star = [(hm + lh - ml) / 2, (hm + ml - lh) / 2, (ml + lh - hm) / 2]
        windings = [self._winding(row, s, kva[0], z.real) for s, z in zip(sides, star, strict=True)]
        lags = [row.number(f"shift_{side}_degree", 0) for side in sides[1:]]
        reactances = [hm.imag, lh.imag, ml.imag]
        self._builder.add_transformer(name, windings, reactances, lags)
        # OpenDSS would magnetise from the second winding; pandapower does so near the first.
        idle_mva = _magnetising(row, kva[0]).conjugate() * kva[0] / 1e5
        self._builder.add_shunt(f"{name}@core", windings[0].bus, idle_mva / windings[0].kv ** 2)

    def _add_shunt(self, name: str, row: Row) -> None:
        if row.get("step_dependency_table"):
            raise ValueError("shunts with a step table are not supported")
        bus = self._bus(row)
        mva = complex(row.number("p_mw", 0), -row.number("q_mvar")) * row.number("step", 1)
        self._builder.add_shunt(name, bus, mva / row.number("vn_kv", self._builder.kv[bus]) ** 2)

    def _add_ward(self, name: str, row: Row) -> None:
        bus = self._bus(row)
        mva = complex(row.number("pz_mw"), -row.number("qz_mvar"))
        self._builder.add_shunt(name, bus, mva / self._builder.kv[bus] ** 2)
        self._hold(name, row, -1000 * complex(row.number("ps_mw"), row.number("qs_mvar")))

    def _power_kva(self, name: str, row: Row) -> complex:
        phases = [""]
        if "p_a_mw" in row:
            self._builder.note("unbalanced loads and generators are taken as balanced", name)
            phases = ["_a", "_b", "_c"]
        mva = sum(complex(row.number(f"p{p}_mw"), row.number(f"q{p}_mvar", 0)) for p in phases)
        return 1000 * mva * row.number("scaling", 1)

    def _add_load(self, name: str, row: Row) -> None:
        self._builder.add_balanced_load(name, self._bus(row), self._power_kva(name, row))

    def _add_motor(self, name: str, row: Row) -> None:
        load = row.number("loading_percent", 100) / row.number("efficiency_percent", 100)
        kw = 1000 * row.number("pn_mech_mw") * load * row.number("scaling", 1)
        kvar = kw * sqrt(1 / row.number("cos_phi") ** 2 - 1)
        self._builder.add_balanced_load(name, self._bus(row), complex(kw, kvar))

    def _add_static_generator(self, name: str, row: Row) -> None:
        kind = str(row.get("type", ""))
        peak_kw = self._power_kva(name, Row(row, scaling=1)).real
        kva = 1000 * row.number("sn_mva", 0)
        kva = kva if kva >= peak_kw else KVA_PER_KW * peak_kw
        if kva > 0 and (kind in _NO_TYPE or _SOLAR.search(f"{kind} {row.get('name', '')}")):
            if not _SOLAR.search(f"{kind} {row.get('name', '')}"):
                self._builder.note("static generators of no stated type are taken as PV", name)
            self._inverters.append((name, self._bus(row), Connection(), Inverter(kva=rounded(kva))))
            self._builder.injections.append(self._generator(name, row, self._power_kva(name, row)))
        else:
            self._hold(name, row, self._power_kva(name, row))

    def _hold(self, name: str, row: Row, kva: complex) -> None:
        self._builder.note("generators and storage are held at the model's kW and kvar", name)
        self._builder.generators.append(self._generator(name, row, kva))

    def _generator(self, name: str, row: Row, kva: complex) -> Generator:
        return Generator(id=name, bus=self._bus(row), kw=rounded(kva.real), kvar=rounded(kva.imag))


def _short_circuit(row: Row, side: str) -> tuple[float, float]:
    """r = vkr and x = sqrt(vk^2 - vkr^2), in percent."""
    total, real = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if not 0 <= real <= total:
        raise ValueError(f"vkr{side}_percent must be from 0 to vk{side}_percent")
    return real, sqrt(total**2 - real**2)


def _magnetising(row: Row, kva: float) -> complex:
    """g + j sqrt(i0^2 - g^2) in percent, with g = 100 pfe_kw / kva."""
    loss_percent = 100 * row.number("pfe_kw", 0) / kva
    return complex(loss_percent, sqrt(max(row.number("i0_percent", 0) ** 2 - loss_percent**2, 0)))
