"""Reading a map file: YAML or JSON, as editors save them."""

import difflib
import json
from itertools import filterfalse
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from inverter_agent._drivers.maps.shipped import SHIPPED
from shared._errors import InputError
from shared._yaml import NULLS, fault_at, parse_yaml

FORMAT_VERSION = 2

_MAX_BYTES = 2**20
_MAX_DEPTH = 9
_MAX_VALUES = 10_000

MapT = TypeVar("MapT", bound=BaseModel)


def read_map(path: Path | None, kind: type[MapT]) -> MapT:
    """The map, or an error that lists every fault in it."""
    if path is None:
        raise InputError("This driver needs a map: set KERNELVAR_MAP_FILE (--map-file)")
    summary = f"The map {path} cannot be used"
    try:
        document = _document(path)
    except OSError as error:
        raise InputError(f"The map {path} cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{summary}: {error.summary}", error.problems) from None
    try:
        return kind.model_validate(document)
    except ValidationError as error:
        raise InputError(summary, [_explain(kind, fault) for fault in error.errors()]) from None


def _document(path: Path) -> dict[str, object]:
    """Format 2 only adds names to format 1."""
    document = _parse(_read_text(path))
    if not isinstance(document, dict):
        raise InputError("it must be YAML or JSON with `measurements` and `setpoint`")
    if (version := document.pop("format_version", "1")) not in ("1", "1.0", "2", "2.0"):
        raise InputError(
            f"it has format {version!r:.20} and this agent reads 1 to {FORMAT_VERSION}"
        )
    if (name := document.pop("extends", None)) is None:
        return document
    if (shipped := SHIPPED.get(str(name).lower())) is None:
        raise InputError(f"extends must be one of {', '.join(SHIPPED)} (found {name!r:.40})")
    base = _document(shipped)
    for key, own in document.items():
        inherited = base.get(key)
        base[key] = (
            inherited | own if isinstance(inherited, dict) and isinstance(own, dict) else own
        )
    return base


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError("it is larger than 1 MiB")
    # A legacy code page does no harm in a comment. In a value it is refused later.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.rstrip("\x1a\0").replace("\N{NO-BREAK SPACE}", " ")


def _parse(text: str) -> object:
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON is YAML, except that it may be indented with tabs
    # libyaml refuses the two halves in which JSON escapes an emoji.
    return parse_yaml(
        text, max_depth=_MAX_DEPTH, max_values=_MAX_VALUES, scalar=_scalar, loader=yaml.BaseLoader
    )


def _scalar(event: Any, is_key: bool) -> str | None:
    text: str = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace").strip()
    if "\N{REPLACEMENT CHARACTER}" in text:
        raise fault_at(event, "this is not UTF-8 text; save the file as UTF-8")
    if is_key and text.isdigit():  # what is left of 0,001 between braces
        raise fault_at(event, f"write ,{text} with a decimal point")
    return None if text in NULLS else text


def _explain(kind: type[BaseModel], fault: ErrorDetails) -> str:
    place = [str(part) for part in fault["loc"] if part != "[key]"]
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        message = "is missing"
    elif fault["type"] == "list_type":
        message = "must be a list: put it in [ ], or start each entry with a dash"
    elif fault["type"] == "extra_forbidden":
        known = _names_at(kind, place[:-1])
        close = difflib.get_close_matches(place[-1].lower(), known, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Known here: {', '.join(known)}"
        message = f"is not a known name. {hint}"
    elif fault["type"] == "model_type":
        message = f"must hold names and values, from: {', '.join(_names_at(kind, place))}"
    elif isinstance(fault["input"], str):
        message += f" (found {fault['input']!r:.40})"
    return f"{'.'.join(place)}: {message}" if place else message


def _names_at(kind: type[BaseModel], place: list[str]) -> list[str]:
    for name in filterfalse(str.isdigit, place):  # a digit is a position in a list
        annotation = kind.model_fields[name].annotation
        kind = next(
            each
            for each in (annotation, *get_args(annotation))
            if isinstance(each, type) and issubclass(each, BaseModel)
        )
    return list(kind.model_fields)
