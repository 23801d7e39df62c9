"""Reading feeder files."""

import json
from os import PathLike
from pathlib import Path

from pydantic import ValidationError

from kernelvar._errors import FeederError
from kernelvar._grid.feeder import Feeder


def parse_feeder(document: object, origin: str = "the feeder") -> Feeder:
    """Validate a decoded feeder file. Raises `FeederError` with every problem found."""
    try:
        return Feeder.model_validate(document)
    except ValidationError as error:
        problems = [f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()]
        raise FeederError(f"{origin} is not valid", problems) from None


def read_feeder(path: str | PathLike[str]) -> Feeder:
    """Read and validate a feeder file."""
    return parse_feeder(json.loads(Path(path).read_bytes()), str(path))
