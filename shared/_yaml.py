"""Strict YAML: one document of plain data, within limits.

Scalars stay text for a schema to convert: YAML's own guesses would turn a bus called 010 into 8
and a site called no into False. Aliases count at their full size, and tags do nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from shared._errors import InputError

NULLS = ("", "~", "null", "Null", "NULL")
_FASTEST = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

ScalarReader = Callable[[Any, bool], str | None]  # of a `yaml.ScalarEvent`, and whether it is a key


def _as_written(event: Any, is_key: bool) -> str | None:
    return None if not event.style and event.value in NULLS else event.value


def parse_yaml(
    text: str,
    *,
    max_depth: int,
    max_values: int,
    scalar: ScalarReader = _as_written,
    loader: Any = _FASTEST,
) -> object:
    """Dicts, lists, text and None. An error's summary is a clause, to follow the file's name."""
    builder = _Builder(yaml.parse(text, Loader=loader), max_depth, max_values, scalar)
    try:
        documents = builder.documents()
    except yaml.MarkedYAMLError as error:
        where = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, (error.context, error.problem)))
        if r"'\t'" in cause:
            cause += ". Indent with spaces"
        if "\N{REPLACEMENT CHARACTER}" in text:
            cause += ". Save the file as UTF-8"
        raise InputError(f"not valid YAML{where}: {cause}") from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError("it is neither JSON nor YAML text") from None
    if len(documents) > 1:
        raise InputError(f"it holds {len(documents)} YAML documents, not one")
    if builder.repeated:
        raise InputError("it repeats keys", builder.repeated)
    return documents[0] if documents else None


@dataclass
class _Builder:
    events: Iterator[Any]
    max_depth: int
    max_values: int
    scalar: ScalarReader
    values: int = 0
    repeated: list[str] = field(default_factory=list)
    anchors: dict[str, tuple[object, int]] = field(default_factory=dict)  # with their sizes

    def documents(self) -> list[object]:
        starts = (event for event in self.events if isinstance(event, yaml.DocumentStartEvent))
        return [each for _ in starts if (each := self._value(next(self.events), 0)) is not None]

    def _value(self, event: Any, depth: int, *, is_key: bool = False) -> object:
        before = self.values
        value: object
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise fault_at(event, f"unknown YAML alias *{event.anchor}")
            value, size = self.anchors[event.anchor]
            self._count(size)
            return value
        self._count(1)
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event, is_key)
        elif depth >= self.max_depth:
            raise InputError("it is nested too deeply")
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._members()]
        else:
            value = self._mapping(event, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - before)
        return value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, start: Any, depth: int) -> dict[str, object]:
        mapping: dict[str, object] = {}
        for event in self._members():
            if not isinstance(key := self._value(event, depth, is_key=True), str):
                raise fault_at(event, "a YAML key is not plain text")
            if key in mapping:
                self.repeated.append(fault_at(event, f"duplicate key {key!r:.200}").summary)
            mapping[key] = self._value(next(self.events), depth)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise fault_at(start, "a YAML merge (<<) takes a mapping")
            mapping = defaults | mapping
        return mapping

    def _count(self, values: int) -> None:
        self.values += values
        if self.values > self.max_values:
            raise InputError(f"it expands to more than {self.max_values:,} values")


def fault_at(event: Any, problem: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {problem}")
