"""Run by Alembic, inside the transaction that `migrate` opened."""

from alembic import context

from operator_service._store.migrate import VERSION_TABLE

if hasattr(context, "config"):  # not when merely imported
    context.configure(context.config.attributes["connection"], version_table=VERSION_TABLE)
    context.run_migrations()
