"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    op.create_table(
        "feeders",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("sites", sa.Integer, nullable=False),
        sa.Column("inverters", sa.Integer, nullable=False),
        sa.Column("stopped", sa.Boolean, nullable=False),
        sa.Column("held_by", sa.BigInteger),
        sa.Column("design_id", sa.BigInteger),
        sa.Column("rules_id", sa.BigInteger),
        sa.Column("version", sa.BigInteger),
        sa.Column("valid_from", sa.BigInteger),
        sa.Column("valid_until", sa.BigInteger),
        sa.Column("batch", sa.BigInteger, nullable=False),
        sa.Column("newest_reading", sa.BigInteger),
        sa.Column("telemetry_copied_at", sa.BigInteger),
        sa.Column("scheduled_for", sa.BigInteger),
        sa.Column("published", sa.BigInteger, nullable=False),
        sa.Column("refused", sa.BigInteger, nullable=False),
        sa.Column("failed", sa.BigInteger, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "feeder_files",
        sa.Column("feeder_id", sa.BigInteger, primary_key=True),
        sa.Column("revision", sa.Integer, primary_key=True),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
    )
    op.create_table(
        "blocks",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("feeder_id", sa.BigInteger, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("hour", sa.Integer, nullable=False),
        sa.Column("batch", sa.BigInteger, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("blocks_by_hour", "blocks", ["feeder_id", "kind", "hour", "batch"])
    op.create_table(
        "telemetry",
        sa.Column("feeder_id", sa.BigInteger, primary_key=True),
        sa.Column("time", sa.BigInteger, primary_key=True),
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("mode", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("rule_version", sa.BigInteger),
        sa.Column("setpoint_kvar", sa.Double),
        sa.Column("q_kvar", sa.Double),
        sa.Column("q_min_kvar", sa.Double),
        sa.Column("q_max_kvar", sa.Double),
        sa.Column("pv_kw", sa.Double),
        sa.Column("load_kw", sa.Double),
        sa.Column("load_kvar", sa.Double),
        sa.Column("voltage_pu", sa.Double),
        sa.Column("shadow", sa.Boolean, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("telemetry_by_arrival", "telemetry", ["feeder_id", "received_at"])
    op.create_table(
        "latest_telemetry",
        sa.Column("feeder_id", sa.BigInteger, primary_key=True),
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("mode", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("rule_version", sa.BigInteger),
        sa.Column("setpoint_kvar", sa.Double),
        sa.Column("q_kvar", sa.Double),
        sa.Column("q_min_kvar", sa.Double),
        sa.Column("q_max_kvar", sa.Double),
        sa.Column("pv_kw", sa.Double),
        sa.Column("load_kw", sa.Double),
        sa.Column("load_kvar", sa.Double),
        sa.Column("voltage_pu", sa.Double),
        sa.Column("shadow", sa.Boolean, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "designs",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("feeder_id", sa.BigInteger, nullable=False),
        sa.Column("trigger", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("attempt", sa.Integer, nullable=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("finished_at", sa.BigInteger),
        sa.Column("duration_s", sa.Double),
        sa.Column("feeder_revision", sa.Integer),
        sa.Column("batch", sa.BigInteger),
        sa.Column("first_hour", sa.Integer),
        sa.Column("last_hour", sa.Integer),
        sa.Column("version", sa.BigInteger),
        sa.Column("valid_from", sa.BigInteger),
        sa.Column("valid_until", sa.BigInteger),
        sa.Column("restores", sa.BigInteger),
        sa.Column("software", sa.Text),
        sa.Column("cause", sa.Text),
        sa.Column("left_out", sa.JSON, nullable=False),
        sa.Column("shadow", sa.JSON, nullable=False),
        sa.Column("without_load_meter", sa.JSON, nullable=False),
        sa.Column("report", sa.JSON),
        sqlite_autoincrement=True,
    )
    op.create_index("designs_by_feeder", "designs", ["feeder_id", "id"])
    op.create_index("designs_by_status", "designs", ["status", "feeder_id"])
    op.create_table(
        "rules",
        sa.Column("design_id", sa.BigInteger, primary_key=True),
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("remote_inputs", sa.JSON, nullable=False),
        sa.Column("document", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("digest", sa.Text, nullable=False, unique=True),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("feeder", sa.Text),
        sa.Column("site", sa.Text),
        sa.Column("from_settings", sa.Boolean, nullable=False),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("revoked_at", sa.BigInteger),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("token_id", sa.BigInteger, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "audit",
        sa.Column("id", _ID, primary_key=True),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("feeder", sa.Text),
        sa.Column("detail", sa.JSON, nullable=False),
        sqlite_autoincrement=True,
    )
