"""A driver for a rig that exchanges files with the agent. The device's address is their folder.

The rig keeps `rig.json` up to date, such as {"pv_kw": 4.5, "q_kvar": 0, "voltage_pu": 1.01}, and
follows the kvar in `setpoint` for as long as that file exists. Its names are `Measurement`'s.
"""

import json
from pathlib import Path

from inverter_agent import DeviceError, Driver, DriverConfig, InverterLimits, Measurement


class FileDriver(Driver):
    def __init__(self, config: DriverConfig) -> None:
        self._folder = Path(config.device)
        self._limits = InverterLimits(kva=float(config.options.get("kva", 10)))

    def read(self) -> Measurement:
        try:
            values = json.loads((self._folder / "rig.json").read_text())
        except (OSError, ValueError) as error:
            raise DeviceError(f"cannot read the rig: {error}") from error
        return Measurement(**values, limits=self._limits)

    def write(self, q_kvar: float) -> float:
        # By renaming, so that the rig never reads half a number.
        temporary = self._folder / "setpoint.new"
        temporary.write_text(str(q_kvar))
        temporary.replace(self._folder / "setpoint")
        return q_kvar

    def release(self) -> None:
        (self._folder / "setpoint").unlink(missing_ok=True)
