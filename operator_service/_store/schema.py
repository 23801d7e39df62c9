"""The tables. Every change here needs a revision in `migrations/versions`."""

from datetime import datetime
from typing import Any

import sqlalchemy as sa

from shared._lockstep import EPOCH, MICROSECOND

MAX_ID = 2**63 - 1


def microseconds(time: datetime) -> int:
    return (time - EPOCH) // MICROSECOND


class Instant(sa.TypeDecorator[datetime]):
    """A time as microseconds since 1970, which both databases order and return alike."""

    impl = sa.BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> int | None:
        return None if value is None else microseconds(value)

    def process_result_value(self, value: int | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else EPOCH + value * MICROSECOND


metadata = sa.MetaData()


def _id() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def _required(name: str, kind: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


# One row says what a feeder's agents are served, so one update publishes all of its rules.
feeders = sa.Table(
    "feeders",
    metadata,
    _id(),
    _required("name", sa.Text, unique=True),
    _required("revision", sa.Integer),
    _required("sites", sa.Integer),
    _required("inverters", sa.Integer),  # with an agent
    sa.Column("held_by", sa.BigInteger),  # the rollback in force
    sa.Column("design_id", sa.BigInteger),  # the last publication
    sa.Column("rules_id", sa.BigInteger),  # the design that made the rules of that publication
    sa.Column("version", sa.BigInteger),
    sa.Column("valid_from", Instant),
    sa.Column("valid_until", Instant),
    _required("batch", sa.BigInteger, default=0),  # counts the batches in `blocks`
    sa.Column("newest_reading", Instant),
    sa.Column("scheduled_for", Instant),  # the last period that has had its design
    _required("published", sa.BigInteger, default=0),
    _required("refused", sa.BigInteger, default=0),
    _required("failed", sa.BigInteger, default=0),
    sqlite_autoincrement=True,
)

# The stopped feeders. Apart from their rows, so that no lock on one can hold up its stop.
stops = sa.Table(
    "stops", metadata, _required("feeder_id", sa.BigInteger, primary_key=True, autoincrement=False)
)
IS_STOPPED = sa.exists().where(stops.c.feeder_id == feeders.c.id).label("stopped")

feeder_files = sa.Table(
    "feeder_files",
    metadata,
    _required("feeder_id", sa.BigInteger, primary_key=True),
    _required("revision", sa.Integer, primary_key=True),
    _required("created_at", Instant),
    _required("document", sa.Text),
)

blocks = sa.Table(
    "blocks",
    metadata,
    _id(),
    _required("feeder_id", sa.BigInteger),
    _required("kind", sa.Text),
    _required("hour", sa.Integer),  # since 1970
    _required("batch", sa.BigInteger),  # the last that went into it
    _required("received_at", Instant),
    _required("data", sa.LargeBinary),
    sa.Index("blocks_by_hour", "feeder_id", "kind", "hour", "batch"),
    sqlite_autoincrement=True,
)

tick_blocks = sa.Table(
    "tick_blocks",
    metadata,
    _id(),
    _required("feeder_id", sa.BigInteger),
    _required("hour", sa.Integer),  # since 1970
    _required("settled", sa.Boolean),  # packed, and its measurements are in `blocks`
    _required("received_at", Instant),  # of the last that went into it
    _required("data", sa.LargeBinary),
    sa.Index("tick_blocks_by_hour", "feeder_id", "hour"),
    sqlite_autoincrement=True,
)

latest_telemetry = sa.Table(
    "latest_telemetry",
    metadata,
    _required("feeder_id", sa.BigInteger, primary_key=True),
    _required("site", sa.Text, primary_key=True),
    _required("time", Instant),
    _required("received_at", Instant),
    _required("mode", sa.Text),
    sa.Column("reason", sa.Text),
    sa.Column("rule_version", sa.BigInteger),
    *(sa.Column(f"{name}_kvar", sa.Double) for name in ("setpoint", "q", "q_min", "q_max")),
    *(sa.Column(name, sa.Double) for name in ("pv_kw", "load_kw", "load_kvar", "voltage_pu")),
    _required("shadow", sa.Boolean),
    _required("rule_format", sa.Integer, server_default="1"),
    sa.Column("feedback_share", sa.Double),
    sa.Column("highest_phase_pu", sa.Double),
    sa.Column("lowest_phase_pu", sa.Double),
    sa.Column("guard", sa.Text),
    sa.Column("following", sa.Boolean),
    sa.Column("curve", sa.Text),
    sa.Column("spells", sa.JSON(none_as_null=True)),  # see `episodes`; null without any
    sqlite_with_rowid=False,
)

# Each feeder's alerts when its readings were last looked at.
inspections = sa.Table(
    "inspections",
    metadata,
    _required("feeder_id", sa.BigInteger, primary_key=True, autoincrement=False),
    _required("at", Instant),
    _required("revision", sa.Integer),
    _required("batch", sa.BigInteger),
    _required("alerts", sa.JSON),
)

# What each feeder's last published design learned of its meters.
meter_habits = sa.Table(
    "meter_habits",
    metadata,
    _required("feeder_id", sa.BigInteger, primary_key=True, autoincrement=False),
    _required("revision", sa.Integer),
    _required("document", sa.Text),
)

designs = sa.Table(
    "designs",
    metadata,
    _id(),
    _required("feeder_id", sa.BigInteger),
    _required("trigger", sa.Text),
    _required("status", sa.Text),
    _required("attempt", sa.Integer, default=0),
    _required("at", Instant),
    _required("created_at", Instant),
    sa.Column("finished_at", Instant),
    sa.Column("duration_s", sa.Double),
    sa.Column("feeder_revision", sa.Integer),
    sa.Column("batch", sa.BigInteger),  # it saw the batches up to this one
    sa.Column("first_hour", sa.Integer),  # and read these hours, which retention spares
    sa.Column("last_hour", sa.Integer),
    sa.Column("version", sa.BigInteger),
    sa.Column("valid_from", Instant),
    sa.Column("valid_until", Instant),
    sa.Column("restores", sa.BigInteger),
    sa.Column("software", sa.Text),
    sa.Column("cause", sa.Text),
    _required("left_out", sa.JSON, default=dict),
    _required("shadow", sa.JSON, default=list),
    _required("without_load_meter", sa.JSON, default=list),
    _required("without_voltage", sa.JSON, server_default="{}"),
    sa.Column("report", sa.JSON(none_as_null=True)),
    sa.Column("calibration", sa.JSON(none_as_null=True)),
    sa.Index("designs_by_feeder", "feeder_id", "id"),
    sa.Index("designs_by_status", "status", "feeder_id"),
    sqlite_autoincrement=True,
)

rules = sa.Table(
    "rules",
    metadata,
    _required("design_id", sa.BigInteger, primary_key=True),
    _required("site", sa.Text, primary_key=True),
    _required("remote_inputs", sa.JSON),
    sa.Column("format_1_inputs", sa.JSON(none_as_null=True)),  # those of `without_voltage(rule)`
    _required("document", sa.LargeBinary),  # a Rule as JSON, deflated
)

# The hours, or the design periods if they are longer, in which a design job has run.
running_times = sa.Table(
    "running_times", metadata, _required("start", Instant, primary_key=True, autoincrement=False)
)

tokens = sa.Table(
    "tokens",
    metadata,
    _id(),
    _required("digest", sa.Text, unique=True),
    _required("role", sa.Text),
    _required("name", sa.Text),
    sa.Column("feeder", sa.Text),
    sa.Column("site", sa.Text),
    _required("from_settings", sa.Boolean, default=False),
    _required("created_at", Instant),
    sa.Column("revoked_at", Instant),
    sqlite_autoincrement=True,
)

# The dashboard's sessions, and the links that start one.
sign_ins = sa.Table(
    "sign_ins",
    metadata,
    _required("digest", sa.Text, primary_key=True),
    _required("kind", sa.Text),  # "link" (works once) or "session"
    _required("token_id", sa.BigInteger),
    _required("expires_at", Instant),
)

audit = sa.Table(
    "audit",
    metadata,
    _id(),
    _required("time", Instant),
    _required("actor", sa.Text),
    _required("action", sa.Text),
    sa.Column("feeder", sa.Text),
    _required("detail", sa.JSON),
    sqlite_autoincrement=True,
)
