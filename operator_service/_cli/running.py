"""Commands that run the operator and look after its database."""

from pathlib import Path
from typing import Annotated

import typer

from kernelvar._cli import JsonFlag, print_json
from operator_service._cli.common import actor, open_operator
from operator_service._settings import load_settings

DesignWorkers = Annotated[
    int | None, typer.Option(help="How many designs this process runs at once.", show_default="2")
]


def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 picks one.", show_default="8000")] = None,
    processes: Annotated[
        int | None, typer.Option(help="How many processes answer requests.", show_default="1")
    ] = None,
    design_workers: DesignWorkers = None,
    tls_cert: Annotated[Path | None, typer.Option(help="Serve HTTPS with this PEM chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="The certificate's PEM key.")] = None,
) -> None:
    """Serve the API and the dashboard, and design every feeder's rules each period."""
    settings = load_settings(
        host=host,
        port=port,
        processes=processes,
        design_workers=design_workers,
        tls_cert=tls_cert,
        tls_key=tls_key,
    )
    from operator_service import _serving

    _serving.serve(settings)


def worker(design_workers: DesignWorkers = None) -> None:
    """Run designs and serve nothing. On PostgreSQL, start as many as you need."""
    from operator_service import _serving

    _serving.work(load_settings(design_workers=design_workers))


def migrate(
    check: Annotated[
        bool, typer.Option("--check", help="Change nothing, and fail unless it is up to date.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Create the database's tables, or upgrade them to this version."""
    from operator_service._store import migrate as migrations

    with open_operator(check=False) as operator:
        database = operator.database
        schema = migrations.check_schema(database) if check else migrations.migrate(database)
    if as_json:
        print_json({"database": str(database), "schema": schema})
    else:
        print(f"The database {database} is up to date (schema {schema}).")


def backup(
    file: Annotated[Path, typer.Argument(help="A file that does not exist yet.")],
    as_json: JsonFlag = False,
) -> None:
    """Copy the database into one file, while the operator runs."""
    from operator_service._store.backup import back_up

    with open_operator() as operator:
        _report_copy(back_up(operator.database, file), str(file), as_json=as_json)


def restore(
    file: Annotated[Path, typer.Argument(help="What `backup` wrote.")], as_json: JsonFlag = False
) -> None:
    """Fill a new, empty database from a backup. Either may be SQLite or PostgreSQL."""
    from operator_service._store import backup as backups

    with open_operator(check=False) as operator:
        counts = backups.restore(operator.database, file, operator.clock, actor())
        _report_copy(counts, str(operator.database), as_json=as_json)


def _report_copy(counts: dict[str, int], target: str, *, as_json: bool) -> None:
    if as_json:
        print_json({"target": target, "rows": counts})
    else:
        held = ", ".join(f"{name}: {counts[name]}" for name in ("feeders", "designs", "tokens"))
        print(f"Copied to {target} ({held}).")


COMMANDS = (serve, worker, migrate, backup, restore)
