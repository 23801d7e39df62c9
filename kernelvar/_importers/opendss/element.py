"""One of the engine's elements, and its values."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import ValidationError

from kernelvar._feeder import Connection, Part
from kernelvar._grid import Engine
from kernelvar._importers.opendss.isolation_server import step

_Part = TypeVar("_Part", bound=Part)
# These size a device, or say what it is tied to. No nearby value could stand in for them.
_EXACT = ("kv", "kva", "phases", "winding", "tap_winding", "terminal", "nodes", "remote_nodes")


class Element:
    """One of the engine's elements. Making another moves the engine's attention to that one."""

    def __init__(self, engine: Engine, full_name: str) -> None:
        self.engine, self.full_name = engine, full_name.lower()
        self.kind, _, self.name = self.full_name.partition(".")
        engine.Circuit.SetActiveElement(full_name)

    def text(self, name: str) -> str:
        return str(self.engine.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        return float(self.text(name))

    def numbers(self, name: str) -> list[float]:
        return [float(value) for value in re.findall(r"[^\s,\[\]]+", self.text(name))]

    def flag(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    def edit(self, settings: str) -> None:
        self.engine.Text.Command(f'edit "{self.full_name}" {settings}')

    @contextmanager
    def looking_at(self, full_name: str) -> Iterator["Element"]:
        """Another element, after which the engine's attention returns to this one."""
        try:
            yield Element(self.engine, full_name)
        finally:
            self.engine.Circuit.SetActiveElement(self.full_name)

    @property
    def phases(self) -> int:
        return int(self.engine.CktElement.NumPhases())

    def terminals(self) -> list[tuple[str, tuple[int, ...]]]:
        active = self.engine.CktElement
        nodes, width = active.NodeOrder(), active.NumConductors()
        return [
            (bus.partition(".")[0].lower(), tuple(map(int, nodes[i * width : (i + 1) * width])))
            for i, bus in enumerate(active.BusNames())
        ]

    def open_conductors(self) -> list[tuple[int, int]]:
        """(terminal, conductor), counted from 1."""
        active = self.engine.CktElement
        return [
            (terminal, conductor)
            for terminal in range(1, active.NumTerminals() + 1)
            if active.IsOpen(terminal, 0)
            for conductor in range(1, active.NumConductors() + 1)
            if active.IsOpen(terminal, conductor)
        ]

    def connection(self) -> tuple[str, Connection]:
        """From the nodes really used: a one-phase delta element may well end on ground."""
        bus, nodes = self.terminals()[0]
        if self.text("conn").startswith(("d", "ll")) and self.phases > 1:
            return bus, Connection(kind="delta", phases=tuple(n for n in nodes[:3] if n))
        *phases, star = nodes[: self.phases + 1]
        if phases == [0]:
            phases, star = [star], 0
        return bus, Connection(phases=tuple(phases), neutral=star)

    def connections(self) -> tuple[str, list[Connection]]:
        """Those that share its power equally: one, or the two legs of an open delta."""
        bus, whole = self.connection()
        if whole.kind == "wye" or self.phases != 2:
            return bus, [whole]
        first, middle, last = self.terminals()[0][1][:3]
        legs = (sorted(leg, key=bool, reverse=True) for leg in ((first, middle), (middle, last)))
        return bus, [Connection(phases=(start,), neutral=end) for start, end in legs]


def elements(engine: Engine, *kinds: str) -> Iterator[Element]:
    """The enabled elements of these classes."""
    for kind in kinds:
        engine.Basic.SetActiveClass(kind)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
            element = Element(engine, f"{kind}.{name}")
            if engine.CktElement.Enabled():
                step(element.full_name)
                yield element
    step("")


def clamped(part: type[_Part], /, **values: Any) -> _Part:
    """The part, with settings that are out of the schema's range moved to its edge.

    Models write 0 or 1e20 for "unused". If such a value did matter, the comparison shows it.
    """
    try:
        return part(**values)
    except ValidationError as error:
        for fault in error.errors():
            name, *index = fault["loc"]
            edges = [edge for key, edge in fault.get("ctx", {}).items() if key in ("ge", "le")]
            if edges and name not in _EXACT and (not index or isinstance(index[0], int)):
                old = values[str(name)]
                values[str(name)] = (
                    [edges[0] if [i] == index else v for i, v in enumerate(old)]
                    if index
                    else edges[0]
                )
    return part(**values)
