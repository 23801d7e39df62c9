"""Everything that the operator keeps, in SQLite or PostgreSQL.

Besides these names, other rooms may use the modules `schema` (the tables) and `blocks`, and import
`migrate`, `backup` and `job_queue` where they need them: those load Alembic or PostgreSQL's driver.
"""

from operator_service._store.audit import AuditLog, record_action
from operator_service._store.database import STATEMENT_S, Database
from operator_service._store.designs import DesignStore, Outcome, period_start
from operator_service._store.episodes import (
    LINGER_S,
    LINGERING,
    Episode,
    as_episodes,
    voltage_range,
)
from operator_service._store.feeder_versions import FeederVersion, read_versions, version_of
from operator_service._store.feeders import (
    FeederState,
    FeederStore,
    find_feeders,
    lock_feeder,
    unknown_feeder,
)
from operator_service._store.meters import pack_ranges
from operator_service._store.readings import MAX_AHEAD_S, MAX_FUTURE, Position, ReadingStore
from operator_service._store.retention import erase, prune
from operator_service._store.rows import METER_KIND, Kind, Rows
from operator_service._store.rules import (
    VOLTAGE_FORMAT,
    RuleStore,
    in_format,
    on_offer,
    pack_rule,
    unknown_inverter,
    unpack_rule,
    without_agent,
)
from operator_service._store.signals import SignalCache
from operator_service._store.status import StatusReader
from operator_service._store.telemetry import Report, TelemetryStore
from operator_service._store.tick_blocks import by_hour
from operator_service._store.ticks import TICK, Ticks
from operator_service._store.tokens import TokenStore, digest_of, find_tokens

__all__ = [
    "LINGERING",
    "LINGER_S",
    "MAX_AHEAD_S",
    "MAX_FUTURE",
    "METER_KIND",
    "STATEMENT_S",
    "TICK",
    "VOLTAGE_FORMAT",
    "AuditLog",
    "Database",
    "DesignStore",
    "Episode",
    "FeederState",
    "FeederStore",
    "FeederVersion",
    "Kind",
    "Outcome",
    "Position",
    "ReadingStore",
    "Report",
    "Rows",
    "RuleStore",
    "SignalCache",
    "StatusReader",
    "TelemetryStore",
    "Ticks",
    "TokenStore",
    "as_episodes",
    "by_hour",
    "digest_of",
    "erase",
    "find_feeders",
    "find_tokens",
    "in_format",
    "lock_feeder",
    "on_offer",
    "pack_ranges",
    "pack_rule",
    "period_start",
    "prune",
    "read_versions",
    "record_action",
    "unknown_feeder",
    "unknown_inverter",
    "unpack_rule",
    "version_of",
    "voltage_range",
    "without_agent",
]
