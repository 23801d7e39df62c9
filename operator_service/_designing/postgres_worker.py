"""Runs design jobs from Procrastinate, and puts the jobs of dead workers back."""

import asyncio
import logging
import sys
import threading
from contextlib import suppress

import procrastinate
import sqlalchemy as sa

from operator_service._designing.runner import DesignRunner
from operator_service._logs import log
from operator_service._service import Operator
from operator_service._store.job_queue import QUEUE, TASK

_RESCUE_LOCK = 0x6B767273
_RETRY_S = 1
# A job stays "doing" under a live worker if the database went away just as it ended.
_LEFT_BEHIND = sa.text("""
    SELECT job.id FROM procrastinate_jobs job
    LEFT JOIN designs ON designs.id = (job.args ->> 'design_id')::bigint
    WHERE job.status = 'doing' AND job.task_name = :task
      AND (SELECT max(at) FROM procrastinate_events WHERE job_id = job.id) < now() -
          make_interval(secs => CASE WHEN designs.status IN ('queued', 'running')
                                     THEN :overdue_s ELSE :finished_s END)
""")


class PostgresWorker:
    def __init__(self, operator: Operator, slots: int, stop: threading.Event) -> None:
        self._operator = operator
        self._slots = slots
        self._stop = stop
        self._timeout_s = operator.settings.worker_timeout_s
        self._runner = DesignRunner(operator, stop)

    def run(self) -> None:
        """Until `stop` is set. Procrastinate's worker ends with its connection, so renew it."""
        # psycopg cannot use the default event loop of Windows.
        new_loop = asyncio.SelectorEventLoop if sys.platform == "win32" else None
        while not self._stop.is_set():
            try:
                with asyncio.Runner(loop_factory=new_loop) as loop:
                    loop.run(self._work())
            except Exception as error:
                log(
                    logging.WARNING, "worker lost the database", cause=str(error.__cause__ or error)
                )
            self._stop.wait(_RETRY_S)
        self._runner.close()

    async def _work(self) -> None:
        url = self._operator.database.url
        connector = procrastinate.PsycopgConnector(
            kwargs=url.get_dialect()().create_connect_args(url)[1],
            min_size=1,
            max_size=3,
            timeout=5,
        )
        app = procrastinate.App(connector=connector)

        # The runner counts attempts itself, and records a design that keeps dying as failed.
        @app.task(name=TASK, queue=QUEUE, retry=procrastinate.RetryStrategy(wait=_RETRY_S))
        def design(design_id: int) -> None:
            self._runner.run(design_id)

        async with app.open_async():
            worker = asyncio.create_task(
                app.run_worker_async(
                    queues=[QUEUE],
                    concurrency=self._slots,
                    delete_jobs="always",
                    install_signal_handlers=False,
                    fetch_job_polling_interval=1.0,
                    update_heartbeat_interval=self._timeout_s / 5,
                    stalled_worker_timeout=self._timeout_s,
                )
            )
            rescuer = asyncio.create_task(self._keep_rescuing(app))
            while not (worker.done() or self._stop.is_set()):
                await asyncio.wait([worker], timeout=0.2)
            rescuer.cancel()
            worker.cancel()
            with suppress(asyncio.CancelledError):
                await worker

    async def _keep_rescuing(self, app: procrastinate.App) -> None:
        loop = asyncio.get_running_loop()
        while True:
            # First give the others time to show that they outlived the same outage as we did.
            await asyncio.sleep(self._timeout_s / 2)
            try:
                await asyncio.to_thread(self._rescue, app, loop)
            except Exception as error:
                log(logging.WARNING, "cannot look for dead workers", cause=str(error))

    def _rescue(self, app: procrastinate.App, loop: asyncio.AbstractEventLoop) -> None:
        jobs, database = app.job_manager, self._operator.database
        limits = {
            "task": TASK,
            "overdue_s": 2 * self._operator.settings.design_timeout_s + 10 * self._timeout_s,
            "finished_s": self._timeout_s,
        }
        with database.write() as connection:
            # Two rescuers could put a job back again after a third worker had taken it.
            if not connection.scalar(sa.select(sa.func.pg_try_advisory_xact_lock(_RESCUE_LOCK))):
                return
            find = jobs.get_stalled_jobs(task_name=TASK, seconds_since_heartbeat=self._timeout_s)
            stalled = asyncio.run_coroutine_threadsafe(find, loop).result(self._timeout_s)
            ids = {job.id for job in stalled if job.id}
            ids.update(connection.scalars(_LEFT_BEHIND, limits))
            now = connection.execute(sa.select(sa.func.now())).scalar_one()
            for job_id in ids:
                retry = jobs.retry_job_by_id_async(job_id, retry_at=now)
                asyncio.run_coroutine_threadsafe(retry, loop).result(self._timeout_s)
                log(logging.WARNING, "put a dead worker's job back", job=job_id)
