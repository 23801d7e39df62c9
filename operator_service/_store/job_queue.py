"""Putting design jobs on Procrastinate's queue."""

import procrastinate
import psycopg
import sqlalchemy as sa

TASK = "kernelvar.design"
QUEUE = "kernelvar"

# Never opened: jobs are deferred on the caller's connection.
_app = procrastinate.App(connector=procrastinate.SyncPsycopgConnector())


def defer(connection: sa.Connection, feeder_id: int, design_id: int) -> None:
    """In the caller's transaction. The lock keeps a feeder's jobs in order, one at a time."""
    driver = connection.connection.driver_connection
    job = _app.configure_task(TASK, queue=QUEUE, lock=f"feeder-{feeder_id}", connection=driver)
    try:
        job.defer(design_id=design_id)
    except procrastinate.exceptions.ConnectorException as error:
        if isinstance(error.__cause__, psycopg.OperationalError):
            raise sa.exc.OperationalError(None, None, error.__cause__) from error
        raise
