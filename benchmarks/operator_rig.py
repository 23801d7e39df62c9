"""What the operator's benchmarks share: a scratch database, filled without HTTP, and a server."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import psutil

from benchmarks._moved import Telemetry
from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from operator_service._designing.processes import _NICENESS
from operator_service._service import Operator
from operator_service._settings import Settings
from operator_service._store import blocks
from operator_service._store.feeders import FeederState
from operator_service._store.migrate import migrate
from operator_service._store.rows import from_frame
from operator_service._store.telemetry import Report
from shared._clock import Clock, SystemClock
from tests.operator_service.postgres import Postgres
from tests.operator_service.processes import OperatorProcess
from tests.release import _PACKAGES, unpack_release

_ROOT = Path(__file__).parents[1]


def parser(summary: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=summary)
    options.add_argument("--database", choices=("sqlite", "postgres"), default="sqlite")
    options.add_argument(
        "--against", metavar="FOLDER|COMMIT", help="first run the same with that version's operator"
    )
    return options


def parse(options: argparse.ArgumentParser) -> argparse.Namespace:
    """If they name another version, first run this benchmark on that version's packages."""
    given = options.parse_args()
    if not given.against:
        return given
    with tempfile.TemporaryDirectory() as folder:
        if Path(given.against).is_dir():
            for name in _PACKAGES:
                Path(folder, name).symlink_to(Path(given.against, name).resolve(strict=True))
        else:
            unpack_release(Path(folder), given.against)
        for name in ("benchmarks", "tests"):
            Path(folder, name).symlink_to(_ROOT / name)
        print(f"## {given.against}\n", flush=True)
        module = f"benchmarks.{Path(sys.argv[0]).stem}"
        command = [sys.executable, "-m", module, *sys.argv[1:], "--against="]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)
    print("## This version\n", flush=True)
    return given


class Sample:
    """A random feeder with synthetic one-minute readings that end now."""

    def __init__(
        self, sites: int, inverters: int, days: int, seed: int = 0, *, local: bool = False
    ) -> None:
        self.feeder = random_feeder(sites, inverters, seed)
        if local:
            design = self.feeder.design.model_copy(update={"inputs": ("local",)})
            self.feeder = self.feeder.model_copy(update={"design": design})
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

    def add_ticks(self, name: str, by_site: Mapping[str, Sequence[Telemetry]]) -> None:
        feeder = self.operator.feeders.get(name)
        of_feeder: Any = (feeder.id, feeder.revision)[: len(Report._fields) - 2]  # 0.1.0: the id
        self.operator.telemetry.add([Report(*of_feeder, *sent) for sent in by_site.items()])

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
def new_rig(database: str, clock: Clock | None = None) -> Iterator[Rig]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = f"sqlite:///{folder / 'operator.db'}"
        if database == "postgres":
            url = stack.enter_context(Postgres()).new_database()
        operator = Operator(Settings(database_url=url), clock or SystemClock())
        stack.enter_context(closing(operator))
        migrate(operator.database)
        yield Rig(operator, folder)


def usage(server: OperatorProcess) -> dict[str, tuple[float, float]]:
    """Processor seconds so far and megabytes, of the operator's kinds of process."""
    parent = psutil.Process(server.process.pid)
    kinds: dict[str, list[psutil.Process]] = {}
    for process in (parent, *parent.children(recursive=True)):
        kind = "that answer"  # in 0.1.0 they schedule too
        if (niceness := process.nice() - parent.nice()) > 0:
            kind = "that schedule and inspect" if niceness < _NICENESS else "that design"
        kinds.setdefault(kind, []).append(process)
    return {
        kind: (
            sum(sum(process.cpu_times()[:2]) for process in processes),
            sum(process.memory_info().rss for process in processes) / 1e6,
        )
        for kind, processes in kinds.items()
    }
