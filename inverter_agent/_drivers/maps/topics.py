"""The map of the HELICS driver."""

from typing import Literal

from pydantic import Field

from inverter_agent._drivers.maps.schema import Measurements, RigMap, Scaled


class Subscription(Scaled):
    key: str
    part: Literal["real", "imaginary", "magnitude"] = "real"

    def value(self, number: complex) -> float:
        parts = {"real": number.real, "imaginary": number.imag, "magnitude": abs(number)}
        return parts[self.part] * self.factor


class Publication(Scaled):
    key: str
    part: Literal["real", "imaginary"] = Field(
        default="real", description="real publishes a double, imaginary a complex number."
    )


class TopicMap(RigMap):
    """In `name` and in keys, `{site}` stands for the agent's site, so one map serves a feeder."""

    name: str = "kernelvar-{site}"
    core_type: str = "zmq"
    core_options: str = ""
    step_s: float = Field(default=1.0, ge=0.001, description="The longest single time request.")
    measurements: Measurements[Subscription]
    setpoint: Publication | None = None
