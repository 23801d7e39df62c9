"""What the operator's benchmarks share: a scratch database, filled without HTTP, and a server."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil

from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from operator_service._service import Operator
from operator_service._settings import Settings
from operator_service._store import blocks
from operator_service._store.feeders import FeederState
from operator_service._store.migrate import migrate
from operator_service._store.rows import from_frame
from shared._clock import SystemClock
from tests.operator_service.postgres import Postgres
from tests.operator_service.processes import OperatorProcess


def parser(summary: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=summary)
    options.add_argument("--database", choices=("sqlite", "postgres"), default="sqlite")
    return options


class Sample:
    """A random feeder with synthetic one-minute readings that end now."""

    def __init__(self, sites: int, inverters: int, days: int, seed: int = 0) -> None:
        self.feeder = random_feeder(sites, inverters, seed)
        self.end = datetime.now(UTC).replace(second=0, microsecond=0)
        start = self.end - timedelta(days=days)
        readings = synthetic_readings(self.feeder, start, days * 1440, seed=seed)
        table = readings.sites.round(dict.fromkeys(("load_kw", "load_kvar", "pv_kw"), 3))
        self.rows = from_frame("site", table)
        self.packed = blocks.pack(self.rows)

    def batch(self, time: datetime, minute: int) -> list[dict[str, object]]:
        """Every site's values in one minute of the sample, as readings of `time`."""
        sites = len(self.rows.names)
        first = minute * sites % len(self.rows)
        rows = self.rows.take(slice(first, first + sites))
        return [
            {"time": time.isoformat(), "site": rows.names[meter]}
            | dict(zip(("load_kw", "load_kvar", "pv_kw"), values, strict=False))
            for meter, values in zip(rows.meter, rows.values.T.tolist(), strict=True)
        ]


@dataclass
class Rig:
    operator: Operator
    folder: Path

    def add_feeder(self, name: str, sample: Sample) -> FeederState:
        document = sample.feeder.model_dump(mode="json", exclude_none=True)
        self.operator.put_feeder(name, document, actor="benchmark")
        feeder = self.operator.feeders.get(name)
        self.add_blocks(feeder, sample.packed, sample.end)
        return feeder

    def add_blocks(self, feeder: FeederState, packed: list[blocks.Block], end: datetime) -> None:
        with self.operator.database.write() as connection:
            blocks.append(connection, feeder.id, packed, end, end)

    def serve(self, **settings: object) -> OperatorProcess:
        url = self.operator.settings.database_url
        return OperatorProcess(self.folder, database_url=url, log_level="warning", **settings)

    def stored_bytes(self) -> int:
        with self.operator.database.read() as connection:
            if self.operator.database.is_postgres:
                query = "SELECT pg_database_size(current_database())"
            else:
                query = (
                    "SELECT (page_count - freelist_count) * page_size "
                    "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
                )
            return int(connection.exec_driver_sql(query).scalar_one())


@contextmanager
def new_rig(database: str) -> Iterator[Rig]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = f"sqlite:///{folder / 'operator.db'}"
        if database == "postgres":
            url = stack.enter_context(Postgres()).new_database()
        operator = stack.enter_context(closing(Operator(Settings(database_url=url), SystemClock())))
        migrate(operator.database)
        yield Rig(operator, folder)


def api_processes(server: OperatorProcess) -> list[psutil.Process]:
    """Without those that design, which have a lower priority."""
    parent = psutil.Process(server.process.pid)
    return [parent, *(child for child in parent.children() if child.nice() == parent.nice())]


def processor_s(server: OperatorProcess) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in api_processes(server))
