"""Bytes to plain data: JSON or YAML, as editors save them, within limits."""

import codecs
import json
from typing import Any

from kernelvar._errors import FeederError
from kernelvar._feeder import limits
from shared._errors import InputError
from shared._yaml import parse_yaml

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    try:
        document = _from_json(text) if _is_json(text) else _from_yaml(text)
    except InputError as error:
        raise FeederError(f"{origin} cannot be read: {error.summary}", error.problems) from None
    if document is None:
        raise FeederError(f"{origin} holds no data")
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


def _from_json(text: str) -> object:
    if sum(map(text.count, ",[{")) > limits.MAX_VALUES:
        raise InputError(f"it holds more than {limits.MAX_VALUES:,} values")
    repeated: list[str] = []
    try:
        document = json.loads(text, object_pairs_hook=lambda pairs: _mapping(pairs, repeated))
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"not valid JSON at {where}: {error.msg}") from None
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except ValueError:
        raise InputError("it holds a number with too many digits") from None
    if repeated:
        raise InputError("it repeats keys", repeated)
    return document


def _from_yaml(text: str) -> object:
    if len(text) > limits.MAX_YAML_BYTES:
        raise InputError(f"YAML is limited to {limits.MAX_YAML_BYTES >> 20} MiB; use JSON")
    return parse_yaml(text, max_depth=limits.MAX_DEPTH, max_values=limits.MAX_VALUES)
