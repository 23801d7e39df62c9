"""What an importer has read, and the steps from there to a valid feeder."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import copysign, hypot

import numpy as np
from pydantic import ValidationError

from kernelvar._errors import FeederError
from kernelvar._feeder import (
    MIN_POWER_FACTOR,
    UNFIT_FOR_URL,
    Branch,
    Bus,
    Capacitor,
    Connection,
    Feeder,
    Generator,
    Inverter,
    Network,
    Regulator,
    Site,
    Source,
    Transformer,
    parse_feeder,
)
from kernelvar._grid import suggested_flow_meters
from shared._wording import some

PvSystem = tuple[str, str, Connection, Inverter]  # its name and bus first

SERVICE_KV = 0.3


@dataclass(frozen=True)
class Imported:
    """A feeder, and what its user should know of how the model was read."""

    feeder: Feeder
    notes: tuple[str, ...] = ()


def rounded(value: float, digits: int = 10) -> float:
    """Without the noise of unit conversions and matrix inverses."""
    return float(f"{value:.{digits}g}") + 0.0


@dataclass
class FeederBuilder:
    origin: str
    sources: list[Source] = field(default_factory=list)
    buses: list[Bus] = field(default_factory=list)
    lines: list[Branch] = field(default_factory=list)
    transformers: list[Transformer] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)
    capacitors: list[Capacitor] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    _notes: dict[str, list[str]] = field(default_factory=dict)

    def note(self, what: str, name: str | None = None) -> None:
        """Notes with the same words are told once, with all their names."""
        self._notes.setdefault(what, []).extend([] if name is None else [name])

    def raise_problems(self) -> None:
        if self.problems:
            raise FeederError(f"{self.origin} cannot be imported", self.problems)

    def network(self) -> Network:
        return Network(
            buses=tuple(self.buses),
            lines=tuple(self.lines),
            transformers=tuple(self.transformers),
            regulators=tuple(self.regulators),
            capacitors=tuple(self.capacitors),
            generators=tuple(self.generators),
            other_sources=tuple(self.sources[1:]),
        )

    def add_load(self, name: str, bus: str, connection: Connection, kw: float, kvar: float) -> None:
        if kw < 0:
            self.note("negative loads are held as constant generation", name)
            unit = Generator(id=name, bus=bus, connection=connection, kw=-kw, kvar=-kvar)
            self.generators.append(unit)
            return
        site = Site(id=name, bus=bus, connection=connection, nominal_load_kw=rounded(kw))
        if kw > MIN_POWER_FACTOR * hypot(kw, kvar):
            factor = rounded(copysign(kw / hypot(kw, kvar), kvar + 0.0))
            site = site.model_copy(update={"power_factor": factor})
        elif kvar:
            self.note("purely reactive loads have a nominal load of zero", name)
            site = site.model_copy(update={"nominal_load_kw": 0.0})
        self.sites.append(site)

    def add_inverters(self, systems: Iterable[PvSystem]) -> None:
        """Each joins a load on the same conductors, or else becomes a site of its own."""
        services = {bus.id: bus.phases for bus in self.buses if bus.kv < SERVICE_KV}

        def place(bus: str, connection: Connection) -> tuple[str, frozenset[int]]:
            # An inverter across both legs of a service belongs to the home on those legs.
            across = {connection.neutral}.intersection(services.get(bus, ()))
            return bus, frozenset({*connection.phases, *across})

        free: dict[tuple[str, frozenset[int]], list[int]] = {}
        for index, site in enumerate(self.sites):
            free.setdefault(place(site.bus, site.connection), []).append(index)
        for name, bus, connection, inverter in systems:
            if loads := free.get(place(bus, connection)):
                index = loads.pop(0)
                self.sites[index] = self.sites[index].model_copy(update={"inverter": inverter})
            else:
                self.sites.append(
                    Site(
                        id=name,
                        bus=bus,
                        connection=connection,
                        inverter=inverter,
                        nominal_load_kw=0,
                    )
                )

    def finish(self, name: str) -> Imported:
        if not self.sites:
            self.problems.append("no load or PV system is connected to a source")
        self.raise_problems()
        known = {bus.id: bus for bus in self.buses}
        peak_kva = sum((site.nominal_load_kw or 0) / abs(site.power_factor) for site in self.sites)
        peak_kva = peak_kva or sum(site.inverter.kva for site in self.sites if site.inverter)
        source = self.sources[0]
        document = {
            "name": UNFIT_FOR_URL.sub("_", name)[:200] or "feeder",
            "base_kv": rounded(known[source.bus].kv * (3**0.5 if source.phases[1:] else 1), 6),
            "base_kva": rounded(peak_kva, 2) or 1000.0,
            "source": source,
            "sites": self._named_sites(),
            "network": self.network(),
            "coordinates": {bus: xy for bus, xy in self.coordinates.items() if bus in known},
        }
        feeder = parse_feeder(document, self.origin)
        feeder = feeder.model_copy(update={"flow_meters": suggested_flow_meters(feeder)})
        notes = (
            f"{what}: {some(dict.fromkeys(names))}" if names else what
            for what, names in self._notes.items()
        )
        return Imported(feeder, tuple(notes))

    def _named_sites(self) -> list[Site]:
        sites: dict[str, Site] = {}
        for site in self.sites:
            name = stem = UNFIT_FOR_URL.sub("_", site.id)
            copies = 1
            while name in sites:
                copies += 1
                name = f"{stem}_{copies}"
            if name != site.id:
                self.note("sites were renamed, to be unique and fit in a URL", name)
            sites[name] = site.model_copy(update={"id": name})
        return list(sites.values())


@contextmanager
def problems_named(builder: FeederBuilder, element: str) -> Iterator[None]:
    """Record what is wrong with one element, so that the rest are still examined."""
    try:
        with np.errstate(all="ignore"):  # the schema refuses what is not finite
            yield
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        builder.problems.append(f"{element}: {'; '.join(problems)}")
    except KeyError as error:
        builder.problems.append(f"{element}: it needs {error.args[0]!r}, which is missing")
    except (ValueError, TypeError, ArithmeticError) as error:
        builder.problems.append(f"{element}: {error}")
