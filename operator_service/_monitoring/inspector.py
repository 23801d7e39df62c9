"""The thread that inspects each feeder once a minute. Any number of them may run at once."""

import logging
import threading
import time

from operator_service._errors import DatabaseAwayError, NotFoundError
from operator_service._logs import log
from operator_service._monitoring.health import INSPECT_EVERY, inspect
from operator_service._monitoring.inspections import inspection_times
from operator_service._service import Operator
from shared._lockstep import EPOCH

_LOOK_EVERY_S = 2
_TIME_SHARE = 0.25  # of a processor


def keep_inspecting(operator: Operator, stop: threading.Event) -> None:
    while not stop.wait(_LOOK_EVERY_S):
        try:
            inspect_due(operator, stop)
        except DatabaseAwayError as error:
            log(logging.WARNING, "cannot inspect feeders", cause=str(error))
        except Exception:
            log(logging.ERROR, "cannot inspect feeders", exc_info=True)


def inspect_due(operator: Operator, stop: threading.Event) -> None:
    """Those that have waited longest come first."""
    times, now = inspection_times(operator.database), operator.clock.now()
    for feeder in sorted(operator.feeders.all(), key=lambda one: times.get(one.id, EPOCH)):
        if abs(now - times.get(feeder.id, EPOCH)) < INSPECT_EVERY:
            continue
        started = time.thread_time()
        try:
            inspect(operator, operator.feeders.by_id(feeder.id), if_changed=False)
        except NotFoundError:  # it has just been deleted
            continue
        if stop.wait((time.thread_time() - started) * (1 / _TIME_SHARE - 1)):
            return
