"""The one module that touches HELICS. Its failures leave here as `DeviceError`."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from inverter_agent._drivers.interface import DeviceError, DriverConfig
from inverter_agent._drivers.maps.topics import TopicMap
from shared._errors import InputError

try:
    import helics
except ImportError:
    raise InputError("The helics driver needs an extra: pip install 'kernelvar[helics]'") from None

_NEVER_PUBLISHED = 1e48  # HELICS gives -1e49 until the first value arrives
_START_POLL_S = 0.02


class Federate:
    """Joins the federation, and returns once that has started."""

    def __init__(self, topics: TopicMap, config: DriverConfig) -> None:
        self._timeout_s = config.timeout_s
        self._lock = threading.Lock()  # held during a time request
        self._left = False
        self.name = topics.name.replace("{site}", config.site)
        self._keys = {
            name: source.key.replace("{site}", config.site)
            for name, source in topics.measurements.sources().items()
        }
        try:
            self._federate = helics.helicsCreateValueFederate(self.name, _info(topics, config))
        except helics.HelicsException as error:
            raise DeviceError(f"Cannot join a federation at {config.device}: {error}") from None
        self._core = helics.helicsFederateGetCore(self._federate)
        try:
            with self._access():
                self._register(topics, config.site)
                self._start()
        except BaseException:
            self._abandon()
            raise

    def values(self) -> dict[str, complex]:
        """The latest of each subscription that has had one."""
        with self._access():
            latest = {name: helics.helicsInputGetComplex(x) for name, x in self._inputs.items()}
        return {name: value for name, value in latest.items() if abs(value) < _NEVER_PUBLISHED}

    def publish(self, value: float) -> None:
        with self._access():
            if self._is_complex:
                helics.helicsPublicationPublishComplex(self._output, complex(0, value))
            else:
                helics.helicsPublicationPublishDouble(self._output, value)

    def advance(self, time_s: float) -> float:
        """Wait for the federation to reach this time. Returns the time granted."""
        with self._access():
            granted_s = float(helics.helicsFederateRequestTime(self._federate, time_s))
        return granted_s if granted_s < helics.HELICS_TIME_MAXTIME else float("inf")

    def has_sources(self) -> bool:
        """Once its publishers have left, a federate is granted any time at once, for ever."""
        with self._access():
            state = self._query("root", "current_state")
        gone = {
            federate["attributes"]["id"]
            for federate in state.get("federates", [])
            if federate["state"] in ("disconnected", "error")
        }
        return not self._sources <= gone

    def leave(self) -> None:
        try:
            with self._access():
                helics.helicsFederateDisconnect(self._federate)
                self._left = True
        except DeviceError:
            # This ends a time request that is under way. Closing the core would too, but the
            # others would then wait for this federate for ever.
            self._left = True
            with suppress(helics.HelicsException):
                helics.helicsFederateDisconnect(self._federate)

    def _register(self, topics: TopicMap, site: str) -> None:
        self._inputs = {
            name: helics.helicsFederateRegisterSubscription(self._federate, key)
            for name, key in self._keys.items()
        }
        if (setpoint := topics.setpoint) is not None:
            self._is_complex = setpoint.part == "imaginary"
            self._output = helics.helicsFederateRegisterGlobalPublication(
                self._federate,
                setpoint.key.replace("{site}", site),
                helics.HelicsDataType.COMPLEX if self._is_complex else helics.HelicsDataType.DOUBLE,
            )

    def _start(self) -> None:
        # The blocking call would be deaf to Ctrl-C while other federates are missing.
        helics.helicsFederateEnterExecutingModeAsync(self._federate)
        while not helics.helicsFederateIsAsyncOperationCompleted(self._federate):
            time.sleep(_START_POLL_S)
        helics.helicsFederateEnterExecutingModeComplete(self._federate)
        unconnected = [
            f"{name}: {self._keys[name]}"
            for name, each in self._inputs.items()
            if not helics.helicsInputGetOption(each, helics.HELICS_HANDLE_OPTION_CONNECTIONS)
        ]
        if unconnected:
            raise InputError("No federate publishes these keys of the map", unconnected)
        inputs = self._query(self.name, "data_flow_graph")["inputs"]
        self._sources = {source["federate"] for each in inputs for source in each["sources"]}

    def _query(self, target: str, question: str) -> dict[str, Any]:
        query = helics.helicsCreateQuery(target, question)
        try:
            answer = helics.helicsQueryExecute(query, self._federate)
        finally:
            helics.helicsQueryFree(query)
        if not isinstance(answer, dict) or "error" in answer:
            raise DeviceError(f"the federation gave no {question}: {answer}")
        return answer

    def _abandon(self) -> None:
        """The federate may be stuck in a request, which closing its core ends."""
        self._left = True
        with suppress(helics.HelicsException):
            helics.helicsCoreDisconnect(self._core)

    @contextmanager
    def _access(self) -> Iterator[None]:
        if not self._lock.acquire(timeout=self._timeout_s):
            raise DeviceError(f"the federation granted no time within {self._timeout_s:g} s")
        try:
            if self._left:
                raise DeviceError("the agent has left the federation")
            yield
        except helics.HelicsException as error:
            raise DeviceError(f"HELICS: {error}") from None
        finally:
            self._lock.release()


def _info(topics: TopicMap, config: DriverConfig) -> Any:
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, topics.core_type)
    helics.helicsFederateInfoSetBroker(info, config.device)
    # HELICS logs to standard output, which belongs to --json.
    quiet = "" if "loglevel" in topics.core_options else "--loglevel=no_print"
    options = f"--federates=1 {quiet} {topics.core_options}"
    helics.helicsFederateInfoSetCoreInitString(info, options)
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    return info
