"""What agents can run, and what a design made of their voltages."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    # A column with a constant default is added without rewriting its table, on both databases.
    for table in ("telemetry", "latest_telemetry"):
        op.add_column(
            table, sa.Column("rule_format", sa.Integer, nullable=False, server_default="1")
        )
        for name in ("feedback_share", "highest_phase_pu", "lowest_phase_pu"):
            op.add_column(table, sa.Column(name, sa.Double))
        op.add_column(table, sa.Column("guard", sa.Text))
        op.add_column(table, sa.Column("following", sa.Boolean))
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
    # The ticks were copied to the blocks without their voltages. The next design copies them again.
    op.execute("UPDATE feeders SET telemetry_copied_at = NULL")
