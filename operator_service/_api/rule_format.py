"""Which format of rules a caller can run."""

import re

from fastapi import Request

from operator_service._store import VOLTAGE_FORMAT
from shared._errors import InputError
from shared._messages import RULE_FORMAT_HEADER

# For the OpenAPI document.
FORMAT_PARAMETER = {
    "name": RULE_FORMAT_HEADER,
    "in": "header",
    "description": "The newest rule format that the caller can run. Format 1 takes no voltage.",
    "schema": {"type": "integer", "minimum": 1, "maximum": 1000, "default": 1},
}


def rule_format(request: Request) -> int:
    """The newest that both the caller and this operator know."""
    named = request.headers.get(RULE_FORMAT_HEADER, "1")
    if not re.fullmatch(r"[1-9][0-9]{0,2}|1000", named):
        raise InputError(f"the header {RULE_FORMAT_HEADER} must be a whole number from 1 to 1000")
    return min(int(named), VOLTAGE_FORMAT)
