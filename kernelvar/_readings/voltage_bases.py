"""From volts to per unit, on the base of each meter's own bus."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from kernelvar._errors import ReadingsError
from kernelvar._feeder import Bus, Feeder, edges, network_of, walk
from kernelvar._readings.errors import ProblemLog, option, quoted
from kernelvar._readings.limits import LARGEST_KW
from kernelvar._readings.meter_index import MeterIndex
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.table import VOLTAGE, VOLTS
from shared._wording import listed

DEAD_V = 20.0  # an absent phase picks up a few volts
_LOW_V = 1000.0
_FITS = 0.2  # as a log ratio; half of that of the square root of 3 is 0.27
_ROOT_3 = math.sqrt(3)


class VoltageBases:
    """The nominal voltages that a feeder gives its meters, and those `stated` by an option."""

    def __init__(
        self, feeder: Feeder | None, indexes: Mapping[str, MeterIndex], stated: Sequence[str]
    ) -> None:
        self._feeder, self._indexes = feeder, indexes
        self._stated: dict[tuple[str, str] | None, float] = {}
        for entry in stated:
            name, _, number = (part.strip() for part in entry.rpartition("="))
            volts = float(pd.to_numeric(number.rstrip("Vv "), errors="coerce"))
            if not DEAD_V < volts < LARGEST_KW:
                raise ReadingsError(
                    f"the nominal voltage {quoted(entry)} is not VOLTS or ID=VOLTS, such as 240"
                )
            known = [(k, s) for k in ("site", "bus") if (s := indexes[k].spelling(name))]
            if name and not known:
                raise ReadingsError(
                    f"the nominal voltage {quoted(entry)} names no site, meter or voltage meter"
                )
            self._stated[known[0] if name else None] = volts

    def in_per_unit(self, raw: RawRows, log: ProblemLog, notes: list[str]) -> RawRows:
        """`raw` with pu = volts / base. Without a feeder, volts of no stated base are kept."""
        rows = raw.rows
        if VOLTS not in rows.values:
            return raw
        given_pu = rows.column(VOLTAGE)
        volts = np.where(np.isnan(given_pu), rows.values[VOLTS], np.nan)
        if (dead := volts < DEAD_V).any():
            names = listed(rows.names[code] for code in np.unique(rows.code[dead]))
            notes.append(f"Voltages near zero, as of an absent phase, were left out at {names}.")
            volts[dead] = np.nan
        base_v = np.full(len(rows.names), np.nan)
        by_base: dict[float | None, list[int]] = {}
        levels = pd.Series(volts).groupby(rows.code).median().dropna()
        for code, level in zip(levels.index.tolist(), levels.tolist(), strict=True):
            if spelling := self._indexes[raw.key].spelling(rows.names[code]):
                base_v[code] = base = self._base_v(raw.key, spelling, level) or np.nan
                by_base.setdefault(None if np.isnan(base) else round(base, 1), []).append(code)
        for each, codes in by_base.items():
            names = listed(rows.names[code] for code in codes)
            if each is not None:
                notes.append(f"Volts became per unit of {each:g} V at {names}.")
            elif self._feeder is None:
                notes.append("Volts stay volts, and no design uses them, until a feeder is given.")
            else:
                fault = (
                    f"the feeder has {names} at another level than the {levels[codes[0]]:.0f} V "
                    f"that were read: give the nominal, as in {option('nominal_voltage', '240')}"
                )
                if raw.unasked:
                    notes.append(f"Voltages were left out, as {fault}.")
                else:
                    first = np.argmax((rows.code == codes[0]) & ~np.isnan(volts))
                    log.add(raw.problem(int(first), VOLTS, fault))
        base_v = base_v[rows.code]
        values = {field: column for field, column in rows.values.items() if field != VOLTS}
        values[VOLTAGE] = np.where(np.isnan(given_pu), volts / base_v, given_pu)
        if self._feeder is None:
            values[VOLTS] = np.where(np.isnan(base_v), volts, np.nan)
        return replace(raw, rows=replace(rows, values=values))

    def _base_v(self, key: str, spelling: str, level_v: float) -> float | None:
        """The level read tells which of a bus's voltages it is: to neutral, or between phases.

        A level that is none of them is left for screening to flag, unless a transformer that the
        feeder lacks must lie between.
        """
        owner = self._indexes[key].owner(spelling)
        stated = self._stated.get((key, spelling)) or self._stated.get((key, owner))
        choices = _family_v(stated) if stated else self._own_v(key, owner)
        if not stated and None in self._stated:
            choices += _family_v(self._stated[None])
        fitting = (base for base in choices if abs(math.log(level_v / base)) < _FITS)
        same_level = (base for base in choices if (base < _LOW_V) == (level_v < _LOW_V))
        return next(fitting, None) or next(same_level, None)

    def _own_v(self, key: str, owner: str) -> list[float]:
        if self._feeder is None:
            return []
        if self._feeder.network is None:
            return _family_v(1000 * self._feeder.base_kv)
        bus = self._buses[key, owner]
        to_neutral = 1000 * bus.kv
        between = _ROOT_3 * to_neutral
        if bus.between_phases:
            return [between, between / 2] if bus.id in self._centre_tapped else [between]
        if bus.id in self._centre_tapped:
            return [to_neutral, 2 * to_neutral]
        return [to_neutral, between] if len(bus.phases) > 1 else [to_neutral]

    @cached_property
    def _buses(self) -> dict[tuple[str, str], Bus]:
        assert self._feeder
        buses = {("bus", bus.id): bus for bus in network_of(self._feeder).buses}
        return buses | {("site", site.id): buses["bus", site.bus] for site in self._feeder.sites}

    @cached_property
    def _centre_tapped(self) -> set[str]:
        """The buses of 120/240 V services, whose two phases are opposed."""
        assert self._feeder
        buses = {
            unit.windings[1].bus
            for unit in network_of(self._feeder).transformers
            if unit.phases == 1 and unit.windings[1].bus in (w.bus for w in unit.windings[2:])
        }
        for bus, above in walk(self._feeder.source.bus, edges(self._feeder)).items():
            if above and above[0] in buses and above[1].kind == "line":
                buses.add(bus)
        return buses


def _family_v(nominal_v: float) -> list[float]:
    """`nominal_v`, and the other voltages of a system that goes by it, as 400 V does by 230 V."""
    if nominal_v < 150:
        return [nominal_v, 2 * nominal_v]
    if nominal_v < 215 or 300 < nominal_v < _LOW_V:
        return [nominal_v, nominal_v / _ROOT_3]
    if nominal_v < _LOW_V:
        return [nominal_v, nominal_v * _ROOT_3, *([120.0] if round(nominal_v) == 240 else [])]
    return [nominal_v, nominal_v * _ROOT_3, nominal_v / _ROOT_3]
