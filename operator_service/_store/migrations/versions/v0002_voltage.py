"""What agents can run, what a design made of their voltages, and ticks in blocks."""

import numpy as np
import sqlalchemy as sa
from alembic import op

from operator_service._store import ticks

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    # A column with a constant default is added without rewriting its table, on both databases.
    for column in (
        sa.Column("rule_format", sa.Integer, nullable=False, server_default="1"),
        sa.Column("feedback_share", sa.Double),
        sa.Column("highest_phase_pu", sa.Double),
        sa.Column("lowest_phase_pu", sa.Double),
        sa.Column("guard", sa.Text),
        sa.Column("following", sa.Boolean),
        sa.Column("curve", sa.Text),
    ):
        op.add_column("latest_telemetry", column)
    op.add_column(
        "designs", sa.Column("without_voltage", sa.JSON, nullable=False, server_default="{}")
    )
    op.add_column("designs", sa.Column("calibration", sa.JSON))
    op.add_column("latest_telemetry", sa.Column("spells", sa.JSON))
    op.create_table(
        "inspections",
        sa.Column("feeder_id", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("batch", sa.BigInteger, nullable=False),
        sa.Column("alerts", sa.JSON, nullable=False),
    )
    op.create_table(
        "meter_habits",
        sa.Column("feeder_id", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
    )
    op.create_table(
        "running_times", sa.Column("start", sa.BigInteger, primary_key=True, autoincrement=False)
    )
    op.execute(
        "INSERT INTO running_times "
        "SELECT DISTINCT received_at - received_at % 3600000000 FROM blocks"
    )
    op.create_table(
        "stops", sa.Column("feeder_id", sa.BigInteger, primary_key=True, autoincrement=False)
    )
    op.execute("INSERT INTO stops SELECT id FROM feeders WHERE stopped")
    op.drop_column("feeders", "stopped")
    op.add_column("rules", sa.Column("format_1_inputs", sa.JSON))
    op.execute("UPDATE rules SET format_1_inputs = remote_inputs")
    _move_ticks_to_blocks()
    op.drop_table("telemetry")
    op.drop_column("feeders", "telemetry_copied_at")


def _move_ticks_to_blocks() -> None:
    """They were copied to the readings without their voltages, so none counts as settled."""
    blocks = op.create_table(
        "tick_blocks",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("feeder_id", sa.BigInteger, nullable=False),
        sa.Column("hour", sa.Integer, nullable=False),
        sa.Column("settled", sa.Boolean, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("tick_blocks_by_hour", "tick_blocks", ["feeder_id", "hour"])
    connection = op.get_bind()
    old = sa.Table("telemetry", sa.MetaData(), autoload_with=connection)
    sent = [column for column in old.c if column.name != "feeder_id"]
    unknown = np.array([(0, 0, *[None] * (len(ticks.FIELDS) - 2))], dtype=ticks.TICK)
    unknown["rule_format"] = 1
    for feeder_id in connection.scalars(sa.text("SELECT id FROM feeders")).all():
        mine, end_us = old.c.feeder_id == feeder_id, 0
        first = sa.select(old.c.time).where(mine).order_by(old.c.time).limit(1)
        while (time_us := connection.scalar(first.where(old.c.time >= end_us))) is not None:
            hour = time_us // ticks.HOUR_US
            end_us = (hour + 1) * ticks.HOUR_US
            query = sa.select(*sent).where(mine, old.c.time >= time_us, old.c.time < end_us)
            rows = connection.execute(query).all()
            found = unknown.repeat(len(rows))
            for column, values in zip(sent, zip(*rows, strict=True), strict=True):
                found[column.name] = np.array(values, dtype=ticks.TICK[column.name])
            block = {"received_at": int(found["received_at"].max()), "data": ticks.encode(found)}
            key = {"feeder_id": feeder_id, "hour": hour, "settled": False}
            connection.execute(blocks.insert(), key | block)
