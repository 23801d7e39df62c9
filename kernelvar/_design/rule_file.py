"""Writing and reading rule files."""

import json
from os import PathLike
from pathlib import Path

from pydantic import ValidationError

from kernelvar._design.result import Design
from shared._errors import InputError


def write_design(design: Design, path: str | PathLike[str]) -> None:
    """Write a rule file."""
    Path(path).write_text(design.model_dump_json() + "\n", encoding="utf-8")


def read_design(path: str | PathLike[str]) -> Design:
    """Read a rule file that `write_design` or `kernelvar design` wrote."""
    data = Path(path).read_bytes()
    try:
        return Design.model_validate(json.loads(data))
    except ValidationError as error:
        faults = {".".join(map(str, fault["loc"])): fault for fault in error.errors()}
        version = faults["format_version"]["input"] if "format_version" in faults else None
        if isinstance(version, int) and version > 2:
            raise InputError(f"{path} is in a newer format; upgrade Kernelvar to read it") from None
        problems = [f"{place}: {fault['msg']}" for place, fault in faults.items()]
        raise InputError(f"{path} is not a rule file", problems) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a rule file: it is not JSON ({error})") from None
