"""The writes of a register map, in their order: taking an inverter over, and handing it back."""

import math

from inverter_agent._drivers.interface import DeviceError, DriverConfig
from inverter_agent._drivers.maps.device import MappedDevice, Words
from inverter_agent._drivers.maps.locations import Location
from inverter_agent._drivers.maps.outputs import Setpoint
from inverter_agent._drivers.maps.registers import RegisterMap
from inverter_agent._drivers.modbus.link import RefusedError

_HEARTBEAT_WRAP = 0x7FFF  # fits every type


class MapControl:
    def __init__(
        self, rig: RegisterMap, setpoint: Setpoint, device: MappedDevice, config: DriverConfig
    ) -> None:
        self._map, self._setpoint, self._device = rig, setpoint, device
        self._config, self._record = config, config.record
        self._beats = 0
        self._written_at = -math.inf
        self.sent: Words | None = None  # this run's setpoint, until it hands back

    def obstacle(self) -> str | None:
        """Why the inverter must not be taken over."""
        rig = self._map
        if rig.unconfirmed and not self._config.commissioned:
            return (
                f"no source confirms {rig.unconfirmed}. Run `kernelvar-agent commission`, "
                "and set --commissioned once it passes with the direction proven"
            )
        # Our own setpoint may be what has changed the state.
        if (state := rig.requires) and not self._record.found:
            words = self._device.read("requires", state)
            if not state.holds(words):
                shown = f"register {state.address} holds {state.decode(words):g}"
                return f"the inverter must be {state.meaning}, but {shown}"
        return None

    def has_own_volt_var(self) -> bool:
        """Judged by the settings as they were found."""
        return bool(self._map.own_volt_var) and all(
            state.holds(self._found(state) or self._device.read("own_volt_var", state))
            for state in self._map.own_volt_var
        )

    def is_resting(self) -> bool:
        since_s = self._config.clock.monotonic() - self._written_at
        return self.sent is not None and since_s < (self._setpoint.flash_interval_s or 0.0)

    def apply(self, words: Words, *, mend: bool = True) -> Words:
        """Returns the setpoint in force. Without `mend`, one that the device lost stays lost."""
        rig, device, now_s = self._map, self._device, self._config.clock.monotonic()
        present, is_first = device.read_back(self._setpoint), self.sent is None
        if is_first:
            self._take_over()
        elif present not in (None, self.sent):  # as after a restart
            self._set_up(commit=False)
        age_s = now_s - self._written_at + self._config.period_s  # by the next tick
        # The first write may switch a mode, or commit what a killed run left uncommitted.
        is_due = is_first or age_s > (self._setpoint.refresh_s or math.inf)
        changed = is_due or words != self.sent or (mend and words != present)
        if changed:
            device.write("setpoint", self._setpoint, words)
            self.sent, self._written_at = words, now_s
        if rig.heartbeat:
            self._beats = self._beats % _HEARTBEAT_WRAP + 1
            device.write("heartbeat", rig.heartbeat, rig.heartbeat.encode(self._beats))
        in_force = words if changed else present or words
        if rig.enable:  # after the setpoint, so that an old one never acts
            refresh = changed and self._setpoint.refresh_s is not None
            changed |= self._ensure("enable", rig.enable, rig.enable.encode(rig.enable.on), refresh)
        if changed:
            self._commit("any")
        return in_force

    def release(self) -> None:
        """Goes on past a refusal, so that as much as can be is put back, and then raises it."""
        rig, setpoint, self.sent = self._map, self._setpoint, None
        # Without a record, vars are switched off only where a write cannot change a mode.
        if not self._record.found and (not self._record.is_lost or rig.requires or self.obstacle()):
            return
        writes: list[tuple[str, Location, Words | None, bool]] = []
        if rig.enable:
            off = rig.enable.encode(rig.enable.off)
            writes.append(("enable", rig.enable, self._found(rig.enable) or off, False))
        was = self._found(setpoint) or setpoint.words(0.0, self._device.count(setpoint), 1.0)
        writes.append(("setpoint", setpoint, was, False))
        writes += [("set_up", x, self._found(x), False) for x in reversed(rig.set_up)]
        writes += [
            ("hand_back", x, self._found(x) if x.value is None else x.encode(x.value), True)
            for x in rig.hand_back
        ]
        if rig.commit and (rig.commit.after == "any" or self._changed_set_up()):
            writes.append(("commit", rig.commit, rig.commit.encode(rig.commit.value), True))
        refusals = []
        for name, place, words, always in writes:
            try:
                if words is not None:
                    self._ensure(name, place, words, always)
            except RefusedError as error:
                refusals.append(str(error))
        if refusals:
            raise DeviceError("; ".join(refusals))
        self._record.clear()

    def _take_over(self) -> None:
        if obstacle := self.obstacle():
            raise DeviceError(obstacle)
        rig, device = self._map, self._device
        # An empty list stands for a register that cannot be read.
        places = [self._setpoint, *filter(None, [rig.enable])]
        found = {device.key(x): device.read_back(x) or [] for x in places}
        if self._record.is_lost and not rig.requires:  # these may be an earlier run's
            found = {key: [] for key in found}
        found |= {
            device.key(x): device.read("hand_back", x) for x in rig.hand_back if x.value is None
        }
        self._record.keep(found)
        self._set_up(commit=self._changed_set_up())

    def _set_up(self, *, commit: bool) -> None:
        device = self._device
        present = {write: device.read_back(write) for write in self._map.set_up}
        differing = [x for x, words in present.items() if words != x.encode(x.value)]
        self._record.keep({device.key(x): present[x] or [] for x in differing})
        for write in differing:
            device.write("set_up", write, write.encode(write.value))
        if commit or differing:
            self._commit("set-up")

    def _changed_set_up(self) -> bool:
        return any(self._device.key(write) in self._record.found for write in self._map.set_up)

    def _found(self, place: Location) -> Words | None:
        return self._record.found.get(self._device.key(place)) or None

    def _ensure(self, name: str, place: Location, words: Words, always: bool) -> bool:
        if differs := always or self._device.read_back(place) != words:
            self._device.write(name, place, words)
        return differs

    def _commit(self, after: str) -> None:
        if (commit := self._map.commit) and commit.after == after:
            self._device.write("commit", commit, commit.encode(commit.value))
