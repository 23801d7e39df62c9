"""A feeder from any supported file. For local commands only: an OpenDSS model is a script."""

import re
from os import PathLike
from pathlib import Path

from kernelvar._errors import FeederError
from kernelvar._feeder import Feeder, decode_document, decode_text, parse_feeder, read_bytes
from kernelvar._importers.builder import Imported
from kernelvar._importers.matpower.importer import import_matpower
from kernelvar._importers.opendss import homes
from kernelvar._importers.opendss.importer import import_dss
from kernelvar._importers.pandapower.importer import import_pandapower
from kernelvar._importers.pandapower.tables import is_pandapower

_DSS_COMMAND = re.compile(
    r"^[ \t]*(new|redirect|compile)[ \t]+[^\s:]", re.IGNORECASE | re.MULTILINE
)
_OTHER_FORMATS = {
    ".mat": "write it as a .m file with MATPOWER's savecase",
    ".p": "a pickle can run code; save the network with pandapower.to_json",
    ".pkl": "a pickle can run code; save the network with pandapower.to_json",
    ".xlsx": "if it is a pandapower network, save it with pandapower.to_json",
    ".zip": "unpack it and give the master file",
    ".glm": "convert it to OpenDSS",
}


def read_feeder(
    path: str | PathLike[str], *, pair_legs: bool = True, accept_difference: bool = False
) -> Feeder:
    """Read a feeder file, an OpenDSS model, pandapower JSON or a MATPOWER case.

    `pair_legs` makes one site of a 120/240 V home that an OpenDSS model draws as two loads.
    `accept_difference` takes a model that Kernelvar solves otherwise than its own program does.
    """
    return import_model(path, pair_legs=pair_legs, accept_difference=accept_difference).feeder


def import_model(
    path: str | PathLike[str],
    *,
    frequency_hz: float | None = None,
    pair_legs: bool = True,
    accept_difference: bool = False,
) -> Imported:
    """As `read_feeder`, with notes on what was assumed or left out.

    `frequency_hz` is the default for an OpenDSS model that sets none. `accept_difference` makes a
    note of a large difference from the model's own solution, which is otherwise refused.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if path.is_dir():
        raise FeederError(f"{path} is a folder; give the feeder file or the model's master file")
    if suffix in _OTHER_FORMATS:
        raise FeederError(f"{path} is not a supported model: {_OTHER_FORMATS[suffix]}")
    if suffix == ".m":
        return import_matpower(path, accept_difference)
    data = read_bytes(path)
    if suffix == ".dss" or (
        suffix not in (".json", ".yaml", ".yml")
        and _DSS_COMMAND.search(decode_text(data, str(path), fallback="cp1252"))
    ):
        imported = import_dss(path, frequency_hz, accept_difference)
        feeder, notes = homes.pair_legs(imported.feeder) if pair_legs else (imported.feeder, [])
        return Imported(feeder, (*imported.notes, *notes))
    document = decode_document(data, str(path))
    if is_pandapower(document):
        return import_pandapower(document, path, accept_difference)
    return Imported(parse_feeder(document, str(path)))
