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
        op.add_column(table, sa.Column("feedback_share", sa.Double))
    op.add_column(
        "designs", sa.Column("without_voltage", sa.JSON, nullable=False, server_default="{}")
    )
    op.add_column("designs", sa.Column("calibration", sa.JSON))
    op.add_column("rules", sa.Column("format_1_inputs", sa.JSON))
    op.execute("UPDATE rules SET format_1_inputs = remote_inputs")
    # The ticks were copied to the blocks without their voltages. The next design copies them again.
    op.execute("UPDATE feeders SET telemetry_copied_at = NULL")
