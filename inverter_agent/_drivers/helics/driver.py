"""An inverter in a HELICS federation, whose time drives the agent."""

import logging
from datetime import timedelta

from inverter_agent._drivers.helics.clock import FederationClock
from inverter_agent._drivers.helics.federate import Federate
from inverter_agent._drivers.interface import (
    DeviceError,
    DeviceInfo,
    Driver,
    DriverConfig,
    Measurement,
)
from inverter_agent._drivers.maps.reader import read_map
from inverter_agent._drivers.maps.topics import TopicMap
from shared._errors import InputError

logger = logging.getLogger(__name__)


class HelicsDriver(Driver):
    """It connects when it is made: until the federation starts there is no time to run on."""

    clock: FederationClock

    def __init__(self, config: DriverConfig) -> None:
        self._config = config
        self._map = read_map(config.map_file, TopicMap)
        if not config.site and "{site}" in self._map.model_dump_json(exclude={"name"}):
            raise InputError("The map's keys hold {site}: set KERNELVAR_SITE (--site)")
        logger.info("Waiting for the federation at %s to start", config.device)
        self._federate = Federate(self._map, config)
        # Starting on a whole period makes the agent's phase count from the federation's zero.
        now = config.clock.now()
        start = now - timedelta(seconds=now.timestamp() % config.period_s)
        self.clock = FederationClock(self._federate, start, self._map.step_s)

    def read(self) -> Measurement:
        sources = self._map.measurements.sources()
        values = {name: sources[name].value(x) for name, x in self._federate.values().items()}
        return self._map.measurement(values, self._config)

    def write(self, q_kvar: float) -> float:
        if self._map.setpoint is None:
            raise DeviceError("the map has no setpoint")
        self._federate.publish(q_kvar / self._map.setpoint.factor + 0.0)
        return q_kvar

    def release(self) -> None:
        if self.clock.failed:
            raise DeviceError("the federation has failed")
        if self._map.setpoint is not None and not self.clock.ended:
            self._federate.publish(0.0)

    def describe(self) -> DeviceInfo:
        setpoint = self._map.setpoint
        key = setpoint.key.replace("{site}", self._config.site) if setpoint else None
        return DeviceInfo(
            manufacturer=self._map.manufacturer,
            model=self._map.model,
            setpoint=key and f"published as {key}",
            details={"federate": self._federate.name},
        )

    def close(self) -> None:
        self.clock.end()
        self._federate.leave()
