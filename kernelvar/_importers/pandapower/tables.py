"""The tables in pandapower's JSON, read as plain data.

pandapower's own loader imports and instantiates whatever classes a file names, so it is not used.
"""

import json
from typing import Any

from kernelvar._errors import FeederError


class Row(dict[str, Any]):
    """A table row without its empty cells, and with its `index`."""

    def number(self, column: str, default: float | None = None) -> float:
        return float(self[column] if default is None else self.get(column, default))


def is_pandapower(document: object) -> bool:
    return isinstance(document, dict) and (
        document.get("_class") == "pandapowerNet" or {"bus", "ext_grid"} <= document.keys()
    )


def read_tables(document: Any, origin: str) -> tuple[dict[str, list[Row]], dict[str, Any]]:
    """The tables by name, and the network's other fields."""
    try:
        fields = _decoded(document.get("_object", document))
        tables = {
            name: _rows(_decoded(value["_object"]), value.get("orient", "split"))
            for name, value in fields.items()
            if isinstance(value, dict)
            and value.get("_class") in ("DataFrame", "GeoDataFrame")
            and not name.startswith("_")
        }
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        tables = {}
    if not tables.get("bus"):
        raise FeederError(
            f"{origin} has no readable bus table; save it again with pandapower.to_json"
        )
    return tables, {name: value for name, value in fields.items() if name not in tables}


def _decoded(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _rows(frame: Any, orient: str) -> list[Row]:
    if "features" in frame:
        return []
    cells: dict[Any, dict[str, Any]] = {}
    if orient == "split":
        for index, values in zip(frame["index"], frame["data"], strict=True):
            cells[str(index)] = dict(zip(frame["columns"], values, strict=True))
    else:
        for column, values in frame.items():
            for index, value in values.items():
                cells.setdefault(index, {})[column] = value
    return [
        Row({name: value for name, value in row.items() if value is not None}, index=index)
        for index, row in cells.items()
    ]
