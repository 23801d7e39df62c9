"""Stopping a feeder. A stop that cannot be stored still reaches this process's agents."""

import logging
import threading
import time
from contextlib import suppress

from operator_service._errors import ConflictError, DatabaseAwayError, StopNotStoredError
from operator_service._logs import log
from operator_service._store import FeederState, FeederStore

_RETRY_S = 1


class Stops:
    def __init__(self, feeders: FeederStore) -> None:
        self._feeders = feeders
        self._unstored: dict[int, object] = {}  # by feeder, a mark of the request that asked last

    def holds(self, feeder: FeederState) -> bool:
        return feeder.stopped or feeder.id in self._unstored

    def stop(self, feeder: FeederState, actor: str) -> None:
        self._unstored[feeder.id] = request = object()
        try:
            self._store(feeder, actor)
        except DatabaseAwayError as error:
            log(logging.ERROR, "cannot store a stop", feeder=feeder.name, cause=str(error))
            arguments = (feeder, actor, request)
            threading.Thread(target=self._keep_trying, args=arguments, daemon=True).start()
            raise StopNotStoredError from error

    def resume(self, feeder: FeederState, actor: str) -> None:
        if feeder.id in self._unstored:  # it would undo the resumption when it is stored
            raise ConflictError(f"a stop of feeder {feeder.name!r} is still being stored")
        self._feeders.resume(feeder, actor)

    def _store(self, feeder: FeederState, actor: str) -> None:
        self._feeders.stop(feeder, actor)
        self._unstored.pop(feeder.id, None)

    def _keep_trying(self, feeder: FeederState, actor: str, request: object) -> None:
        while self._unstored.get(feeder.id) is request:
            with suppress(DatabaseAwayError):
                self._store(feeder, actor)
            time.sleep(_RETRY_S)
