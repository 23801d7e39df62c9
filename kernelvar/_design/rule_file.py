"""Writing and reading rule files."""

import json
from os import PathLike
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from kernelvar._design.result import Design
from shared._errors import InputError
from shared._files import write_atomically

Document = TypeVar("Document", bound=BaseModel)


def write_design(design: Design, path: str | PathLike[str]) -> None:
    """Write a rule file."""
    write_atomically(path, design.model_dump_json() + "\n")


def read_design(path: str | PathLike[str]) -> Design:
    """Read a rule file that `write_design` or `kernelvar design` wrote."""
    return read_document(path, Design, "rule file", newest_format=2)


def read_document(
    path: str | PathLike[str], schema: type[Document], kind: str, *, newest_format: int
) -> Document:
    data = Path(path).read_bytes()
    try:
        return schema.model_validate(json.loads(data))
    except ValidationError as error:
        faults = {".".join(map(str, fault["loc"])): fault for fault in error.errors()}
        version = faults["format_version"]["input"] if "format_version" in faults else None
        if isinstance(version, int) and version > newest_format:
            raise InputError(f"{path} is in a newer format; upgrade Kernelvar to read it") from None
        problems = [f"{place}: {fault['msg']}" for place, fault in faults.items()]
        raise InputError(f"{path} is not a {kind}", problems) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a {kind}: it is not JSON ({error})") from None
