"""The link to the operator: its rule, stop and time, kept in a cache, and what waits for it."""

from inverter_agent._operator.client import OperatorClient
from inverter_agent._operator.held_request import HeldRequest
from inverter_agent._operator.link import OperatorLink
from inverter_agent._operator.proxy import is_loopback
from inverter_agent._operator.reporting import ChangeWatch, rounded
from inverter_agent._operator.state import RULE_FORMAT, OperatorState
from inverter_agent._operator.time import OperatorTime, Schedule

__all__ = [
    "RULE_FORMAT",
    "ChangeWatch",
    "HeldRequest",
    "OperatorClient",
    "OperatorLink",
    "OperatorState",
    "OperatorTime",
    "Schedule",
    "is_loopback",
    "rounded",
]
