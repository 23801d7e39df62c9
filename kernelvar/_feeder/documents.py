"""Bytes to plain data: JSON or YAML, as editors save them, within limits."""

import codecs
import json
from typing import Any

import yaml

from kernelvar._errors import FeederError
from kernelvar._feeder import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_YAML_NULLS = ("", "~", "null", "Null", "NULL")


class _MalformedError(Exception):
    pass


def decode_text(data: bytes, origin: str, *, fallback: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32; anything else is read as `fallback` or refused."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback:
            return data.decode(fallback, errors="replace")
        line = data.count(b"\n", 0, error.start) + 1
        raise FeederError(
            f"{origin}, line {line}: this is not UTF-8 text; save it as UTF-8"
        ) from None


def decode_document(data: bytes, origin: str) -> object:
    if len(data) > limits.MAX_FILE_BYTES:
        raise FeederError(f"{origin} is too large: the limit is {limits.MAX_FILE_BYTES >> 20} MiB")
    text = decode_text(data, origin)
    if not text.strip():
        raise FeederError(f"{origin} is empty")
    repeated: list[str] = []
    try:
        document = _from_json(text, repeated) if _is_json(text) else _from_yaml(text, repeated)
    except _MalformedError as error:
        raise FeederError(f"{origin} cannot be read: {error}") from None
    if repeated:
        raise FeederError(f"{origin} is not valid", repeated)
    return document


def _is_json(text: str) -> bool:
    """YAML may open with a brace too, but then seldom quotes its first key."""
    start = text.lstrip()[:200]
    return start[0] in "[/" or (start[0] == "{" and not start[1:].lstrip()[:1].isalpha())


def _mapping(pairs: list[tuple[str, Any]], repeated: list[str]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        seen: set[str] = set()
        where = f" in {mapping['id']!r:.200}" if isinstance(mapping.get("id"), str) else ""
        for key, _ in pairs:
            if key in seen:
                repeated.append(f"duplicate key {key!r:.200}{where}")
            seen.add(key)
    return mapping


def _from_json(text: str, repeated: list[str]) -> object:
    if sum(map(text.count, ",[{")) > limits.MAX_VALUES:
        raise _MalformedError(f"it holds more than {limits.MAX_VALUES:,} values")
    try:
        return json.loads(text, object_pairs_hook=lambda pairs: _mapping(pairs, repeated))
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise _MalformedError(f"not valid JSON at {where}: {error.msg}") from None
    except RecursionError:
        raise _MalformedError("it is nested too deeply") from None
    except ValueError:
        raise _MalformedError("it holds a number with too many digits") from None


def _from_yaml(text: str, repeated: list[str]) -> object:
    if len(text) > limits.MAX_YAML_BYTES:
        raise _MalformedError(f"YAML is limited to {limits.MAX_YAML_BYTES >> 20} MiB; use JSON")
    try:
        return _YamlBuilder(text, repeated).document()
    except yaml.MarkedYAMLError as error:
        where = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise _MalformedError(f"not valid YAML{where}: {error.problem}") from None
    except yaml.YAMLError:
        raise _MalformedError("it is neither JSON nor YAML text") from None


class _YamlBuilder:
    """Builds from parser events, so that aliases count at their full size and tags do nothing.

    Scalars stay text for the schema to convert: YAML's own guesses would turn a bus called 010
    into 8 and a site called no into False.
    """

    def __init__(self, text: str, repeated: list[str]) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._repeated = repeated
        self._anchors: dict[str, tuple[object, int]] = {}
        self._values = 0

    def document(self) -> object:
        documents = [
            self._value(next(self._events), 0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        documents = [document for document in documents if document is not None]
        if len(documents) != 1:
            raise _MalformedError(f"it holds {len(documents)} YAML documents, not one")
        return documents[0]

    def _value(self, event: Any, depth: int) -> object:
        before = self._values
        value: object
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise _MalformedError(f"unknown YAML alias *{event.anchor}")
            value, size = self._anchors[event.anchor]
            self._count(size)
            return value
        self._count(1)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _YAML_NULLS else event.value
        elif depth >= limits.MAX_DEPTH:
            raise _MalformedError("it is nested too deeply")
        else:
            items = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                items.append(self._value(inner, depth + 1))
            value = items if isinstance(event, yaml.SequenceStartEvent) else self._pairs(items)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > limits.MAX_VALUES:
            raise _MalformedError(f"it expands to more than {limits.MAX_VALUES:,} values")

    def _pairs(self, items: list[Any]) -> dict[str, Any]:
        if not all(isinstance(key, str) for key in items[::2]):
            raise _MalformedError("a YAML key is not plain text")
        mapping = _mapping(list(zip(items[::2], items[1::2], strict=True)), self._repeated)
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise _MalformedError("a YAML merge (<<) takes a mapping")
            mapping = defaults | mapping
        return mapping
