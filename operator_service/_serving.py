"""Running the API and the workers until they are told to end."""

import logging
import os
import signal
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NoReturn

import uvicorn
from fastapi import FastAPI

from operator_service._app import create_app
from operator_service._designing import designing, designing_apart, die_with_parent
from operator_service._errors import DatabaseAwayError
from operator_service._logs import configure_logs, log, log_config
from operator_service._service import Operator
from operator_service._settings import Settings, load_settings
from operator_service._store.migrate import migrate
from operator_service._tuning import tune_for_requests
from shared._errors import InputError
from shared._lockstep import connect_clock

_AWAIT_DATABASE_S = 60
_FINISH_REQUESTS_S = 10
_CLOSE_S = 8  # after the requests; the compose file's grace period exceeds the sum
_BACKLOG = 4096
# libuv accepts one connection on each socket in a turn of the loop. Turns grow longer with the
# load, so with a single socket new connections would queue while old ones are answered at once.
_ACCEPTS_A_TURN = 8


def serve(settings: Settings) -> None:
    """One process schedules and runs designs, however many answer requests."""
    _check_tls(settings)
    first_token = settings.first_token()
    with _listen(settings) as listener, _running(settings) as operator:
        if made := operator.tokens.ensure_admin(first_token):
            print(f"Admin token, shown only this once: {made}", flush=True)
        port = listener.getsockname()[1]
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        url = f"{'https' if settings.tls_cert else 'http'}://{host}:{port}"
        print(f"Serving on {url}", flush=True)
        log(logging.INFO, "serving", url=url, database=str(operator.database))
        if not settings.tls_cert and listener.getsockname()[0] not in ("127.0.0.1", "::1"):
            log(logging.WARNING, "tokens cross the network unencrypted: set KERNELVAR_TLS_CERT")
        options = _server_options(settings)
        if settings.processes > 1:
            listener.close()  # now, or a child that is starting would hold the port for a moment
        # On simulated time nothing waits for an answer in real time.
        with designing(operator) if settings.clock else designing_apart(settings):
            if settings.processes == 1:
                sockets = [listener, *(listener.dup() for _ in range(_ACCEPTS_A_TURN - 1))]
                uvicorn.Server(uvicorn.Config(_tuned_app(operator), **options)).run(sockets)
                return
            os.environ["KERNELVAR_DATABASE_URL"] = settings.database_url
            os.environ["KERNELVAR_PROCESSES"] = str(settings.processes)
            uvicorn.run(
                f"{__name__}:{child_app.__name__}",
                factory=True,
                host=settings.host,
                port=port,
                workers=settings.processes,
                timeout_worker_healthcheck=60,
                **options,
            )
            _end()  # uvicorn's supervisor keeps the signal to itself


def work(settings: Settings) -> None:
    if not settings.design_workers:
        raise InputError("a worker needs KERNELVAR_DESIGN_WORKERS of 1 or more")
    with _running(settings) as operator, designing(operator):
        log(logging.INFO, "working", database=str(operator.database), slots=settings.design_workers)
        while True:
            time.sleep(1)


def child_app() -> FastAPI:
    """The application of one of several API processes."""
    threading.Thread(target=die_with_parent, daemon=True).start()
    settings = load_settings()
    return _tuned_app(Operator(settings, connect_clock(settings.clock)))


@contextmanager
def _running(settings: Settings) -> Iterator[Operator]:
    """An operator on a migrated database. SIGTERM and Ctrl-C leave the block in good order."""
    configure_logs(settings.log_level)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _end)
    with (
        suppress(KeyboardInterrupt),
        closing(Operator(settings, connect_clock(settings.clock))) as operator,
    ):
        _migrate_when_reachable(operator)
        yield operator


def _end(*_: object) -> NoReturn:
    """Threads that wait for a database must not keep the process. What is stored is safe."""
    last_resort = threading.Timer(_CLOSE_S, os._exit, [0])
    last_resort.daemon = True
    last_resort.start()
    raise KeyboardInterrupt


def _migrate_when_reachable(operator: Operator) -> None:
    """After a power cut, PostgreSQL may come up later than we do."""
    give_up_at = time.monotonic() + (_AWAIT_DATABASE_S if operator.database.is_postgres else 0)
    while True:
        try:
            migrate(operator.database)
        except DatabaseAwayError as error:
            if time.monotonic() >= give_up_at:
                raise
            log(logging.WARNING, "waiting for the database", cause=str(error))
            time.sleep(2)
        else:
            return


def _tuned_app(operator: Operator) -> FastAPI:
    app = create_app(operator)
    tune_for_requests()
    return app


def _server_options(settings: Settings) -> dict[str, Any]:
    return {
        "log_config": log_config(settings.log_level),
        "access_log": False,  # it would log URLs as they were sent
        "server_header": False,
        "ws": "none",
        "backlog": _BACKLOG,
        "timeout_keep_alive": settings.keep_alive_s,
        "timeout_graceful_shutdown": _FINISH_REQUESTS_S,
        "ssl_certfile": settings.tls_cert,
        "ssl_keyfile": settings.tls_key,
    }


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {settings.host} port {settings.port}: {cause}. See --host and --port"
        ) from None


def _check_tls(settings: Settings) -> None:
    if settings.tls_cert is None:
        return
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        wrong = "give a PEM certificate and its own key, without a passphrase"
        cause = wrong if isinstance(error, ssl.SSLError) else error.strerror
        files = f"{settings.tls_cert} and {settings.tls_key or 'no key file'}"
        raise InputError(f"cannot set up TLS with {files}: {cause}") from None
