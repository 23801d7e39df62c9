"""Names that lie elsewhere in release 0.1.0, on whose packages `--against` runs a benchmark."""

from importlib.util import find_spec

if find_spec("shared._wire"):
    from inverter_agent._agent import Agent
    from operator_service._api.app import create_app
    from operator_service._designing.roster import take_roster as assess_availability
    from shared._wire import Telemetry

    from operator_service._store.tokens import _digest as digest_of
else:
    from inverter_agent._control import Agent
    from operator_service._app import create_app
    from operator_service._designing.availability import assess_availability
    from operator_service._store import digest_of
    from shared._messages import Telemetry

__all__ = ["Agent", "Telemetry", "assess_availability", "create_app", "digest_of"]
