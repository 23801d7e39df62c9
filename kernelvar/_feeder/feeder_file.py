"""Reading and writing feeder files."""

import json
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from kernelvar._errors import FeederError
from kernelvar._feeder import limits
from kernelvar._feeder.feeder import Feeder, InconsistentFeederError
from kernelvar._feeder.limits import MAX_FILE_BYTES
from kernelvar._feeder.schema import FORMAT_VERSION

_PROBLEMS_KEPT = 1000
_PATCH_ROUNDS = 4
_STAND_INS = {
    "name": "feeder",
    **dict.fromkeys(("base_kv", "base_kva", "r_ohm", "x_ohm", "kva", "nominal_load_kw"), 1),
}


def parse_feeder(document: object, origin: str = "the feeder") -> Feeder:
    """Validate a decoded feeder file. Raises `FeederError` with every problem found."""
    if not isinstance(document, dict) or document.get("_class") == "pandapowerNet":
        raise FeederError(
            f"{origin} is not a feeder file: that is a JSON or YAML mapping with name, source, "
            "lines and sites. Convert a model with `kernelvar feeder import`"
        )
    version = document.get("format_version")
    if isinstance(version, int | str) and _is_newer(str(version)):
        raise FeederError(
            f"{origin} has format_version {version}, and this Kernelvar reads up to "
            f"{FORMAT_VERSION}: upgrade Kernelvar"
        )
    _refuse_long_lists(document, origin)
    try:
        return Feeder.model_validate(document)
    except ValidationError as error:
        problems = _problems(document, error.errors(include_url=False)[:_PROBLEMS_KEPT])
    raise FeederError(f"{origin} is not valid", problems[:_PROBLEMS_KEPT])


def amend_feeder(feeder: Feeder, origin: str = "the feeder", /, **changes: object) -> Feeder:
    """The feeder with some fields replaced. Raises `FeederError` with every problem found."""
    return parse_feeder({**dict(feeder), **changes}, origin)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise FeederError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise FeederError(f"{path} is too large: the limit is {MAX_FILE_BYTES >> 20} MiB")
    return data


def dump_feeder(feeder: Feeder) -> str:
    """JSON with one line for each site, bus and device, and without default values."""
    document = {
        "format_version": feeder.format_version,
        "name": feeder.name,
        "timezone": feeder.timezone,
        "objective": feeder.objective.model_dump(mode="json"),
        **feeder.model_dump(mode="json", exclude_defaults=True, exclude={"objective"}),
    }
    return _layout(document, "") + "\n"


def _layout(value: object, indent: str) -> str:
    inner = indent + " "
    if isinstance(value, dict) and value:
        items = (f"{inner}{json.dumps(key)}: {_layout(v, inner)}" for key, v in value.items())
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + json.dumps(item) for item in value) + f"\n{indent}]"
    return json.dumps(value)


def _is_newer(version: str) -> bool:
    return version.isdecimal() and len(version) < 10 and int(version) > FORMAT_VERSION


def _refuse_long_lists(document: dict[str, Any], origin: str) -> None:
    """Ahead of the schema, which would spend time and memory on a fault in every entry."""
    network = document.get("network")
    for section in (document, network if isinstance(network, dict) else {}):
        for key, value in section.items():
            limit = limits.MAX_SITES if key == "sites" else limits.MAX_ELEMENTS
            if isinstance(value, list | dict) and len(value) > limit:
                problem = f"{key:.50}: {len(value):,} entries, and the limit is {limit:,}"
                raise FeederError(f"{origin} is too large", [problem])


def _problems(document: dict[str, Any], errors: Sequence[ErrorDetails]) -> list[str]:
    """The faults of single fields, then those of the whole once the fields are patched over."""
    if whole := _problems_of_whole(errors):
        return whole
    problems = [_describe(document, error) for error in errors]
    patched = document
    # Leaving a field out may offend the part that holds it, which then goes in the next round.
    for _ in range(_PATCH_ROUNDS):
        before = patched
        for error in errors:
            with suppress(LookupError, TypeError):
                patched = _patch(patched, error["loc"])
        if patched == before:
            break
        try:
            Feeder.model_validate(patched)
        except ValidationError as remaining:
            errors = remaining.errors(include_url=False)[:_PROBLEMS_KEPT]
            if whole := _problems_of_whole(errors):
                return problems + whole
        else:
            break
    return problems


def _problems_of_whole(errors: Sequence[ErrorDetails]) -> list[str]:
    cause = errors[0].get("ctx", {}).get("error")
    return list(cause.problems) if isinstance(cause, InconsistentFeederError) else []


def _patch(value: Any, location: Sequence[int | str]) -> Any:
    """A copy with the faulty field replaced by a stand-in, or left to its default."""
    key, *rest = location
    copy: Any = value.copy() if isinstance(value, dict) else list(value)
    if key != "curve" and any(isinstance(step, str) for step in rest):  # a curve goes whole
        copy[key] = _patch(value[key], rest)
    elif key in _STAND_INS and (key != "name" or "base_kv" in value):
        copy[key] = _STAND_INS[key]
    elif isinstance(key, str):
        del copy[key]
    return copy


def _describe(document: Any, error: ErrorDetails) -> str:
    path, value = "", document
    for step in error["loc"]:
        try:
            value = value[step]
        except (LookupError, TypeError):
            value = None
        name = value.get("id") if isinstance(value, dict) else None
        if isinstance(step, str):
            path += f".{step:.60}"
        else:
            path += f"[{step}]" + (f" ({name!r:.60})" if isinstance(name, str | int) else "")
    message = {"missing": "this is required", "extra_forbidden": "unknown key"}.get(error["type"])
    if error["type"] == "extra_forbidden" and len(error["loc"]) == 1:
        close = get_close_matches(path[1:], Feeder.model_fields, n=1, cutoff=0.75)
        message = f"{message}; did you mean {close[0]}?" if close else message
    if message is None:
        message = error["msg"].removeprefix("Value error, ")
        message = message.replace("tuple", "list").replace("Tuple", "List")
        message = message.split(" or instance of ")[0].replace("0.000000001", "1e-9")
        if isinstance(error["input"], str | int | float):
            message += f" (it is {error['input']!r:.60})"
    return f"{path.lstrip('.').encode(errors='replace').decode()}: {message}"
