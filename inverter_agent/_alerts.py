"""Lasting problems, logged when they begin and end rather than at every tick."""

import logging
import threading

logger = logging.getLogger("inverter_agent")


class Alerts:
    def __init__(self, site: str) -> None:
        self._site = site
        self._active: dict[str, str] = {}
        self._lock = threading.Lock()

    def report(self, topic: str, problem: str | None) -> None:
        """State a topic's problem, or None when it has none."""
        with self._lock:
            earlier = self._active.pop(topic, None)
            if problem is not None:
                self._active[topic] = problem
        if problem is None and earlier is not None:
            logger.info("%s: %s: back to normal", self._site, topic)
        elif problem != earlier:
            logger.warning("%s: %s: %s", self._site, topic, problem)

    def active(self) -> dict[str, str]:
        with self._lock:
            return dict(self._active)
