"""Recording an inverter's var settings before they are changed, and putting them back.

The record's names are MODEL.POINT, and its values are raw.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from inverter_agent._drivers.interface import DeviceError, DriverConfig
from inverter_agent._drivers.modbus.link import RefusedError
from inverter_agent._drivers.sunspec.discovery import Chain
from inverter_agent._drivers.sunspec.layouts import LAYOUTS, OWN_FUNCTIONS, VOLT_VAR
from inverter_agent._drivers.sunspec.model import Block, MapChangedError, Model, read_if_served

logger = logging.getLogger(__name__)


def functions_on(inverter: Chain) -> dict[tuple[int, str], int]:
    """The enable points of the inverter's own var functions that are switched on."""
    models = {model_id for model_id, _ in OWN_FUNCTIONS}
    blocks = {model_id: read_if_served(inverter.find(model_id)) for model_id in models}
    raws = {(id_, name): int(blocks[id_].raw(name) or 0) for id_, name in OWN_FUNCTIONS}
    return {point: raw for point, raw in raws.items() if raw & 1}


class HandBack:
    def __init__(self, inverter: Chain, config: DriverConfig) -> None:
        self._inverter = inverter
        self._config = config
        self._record = config.record

    def keep(self, model: Model, block: Block) -> None:
        """Call with the control model's present values, before any write to it."""
        found = {}
        if not self._found(model.id, LAYOUTS[model.id].enable):
            found = self._as_found(model, block)
        if found or block.raw(LAYOUTS[model.id].enable) != 1:
            on = functions_on(self._inverter)
            found |= {f"{id_}.{name}": [raw] for (id_, name), raw in on.items()}
        self._record.keep(found)

    def has_volt_var(self) -> bool:
        curves = [point for point, function in OWN_FUNCTIONS.items() if function == VOLT_VAR]
        if any(self._found(*point) for point in curves):
            return True
        return any(
            int(read_if_served(self._inverter.find(id_)).raw(x) or 0) & 1 for id_, x in curves
        )

    def restore(self) -> None:
        """Goes on past a refusal, so that as much as can be is put back, and then raises it."""
        refusals: list[str] = []

        @contextmanager
        def despite_refusal() -> Iterator[None]:
            try:
                yield
            except RefusedError as error:
                refusals.append(str(error))

        controls = list(filter(None, map(self._inverter.find, LAYOUTS)))
        if self._record.is_lost:
            self._find_leftovers(controls)
        for model in controls:
            if self._found(model.id, LAYOUTS[model.id].enable):
                with despite_refusal():
                    self._restore_control(model)
        for model_id, name in OWN_FUNCTIONS:
            if (found := self._found(model_id, name)) and (own := self._inverter.find(model_id)):
                with despite_refusal():
                    own.put({name: found[0]}, self._config.timeout_s)
        if refusals:
            raise DeviceError("; ".join(refusals))
        recorded = {name.partition(".")[0] for name in self._record.found}
        if gone := recorded - {str(model.id) for model in self._inverter.models}:
            raise MapChangedError(
                f"model {min(gone)} is gone. If this is another inverter, delete the record"
            )
        self._record.clear()

    def _found(self, model_id: int, name: str | None) -> list[int] | None:
        return self._record.found.get(f"{model_id}.{name}")

    def _as_found(self, model: Model, block: Block) -> dict[str, list[int]]:
        layout = LAYOUTS[model.id]
        factors = filter(None, (block.points[name].scale_factor for name in layout.settings))
        raws = {name: block.raw(name) for name in (*layout.settings, *factors)}
        raws[layout.enable] = block.raw(layout.enable) or 0
        if self._is_leftover(model, block):
            logger.warning("model %d holds a setpoint that an earlier agent left", model.id)
            raws |= {name: 0 for name in (layout.enable, *layout.setpoints) if raws[name]}
        return {f"{model.id}.{name}": [int(raw)] for name, raw in raws.items() if raw is not None}

    def _is_leftover(self, model: Model, block: Block) -> bool:
        """Whether a setpoint of which there is no record is an agent's, and not an installer's."""
        layout = LAYOUTS[model.id]
        if block.raw(layout.enable) != 1 or any(map(block.raw, layout.zeroed)):
            return False
        timer_s = block.raw(layout.timer)
        return timer_s == self._config.revert_s or (self._record.is_lost and timer_s != 0)

    def _find_leftovers(self, controls: list[Model]) -> None:
        blocks = {model: read_if_served(model) for model in controls}
        if blocks and all(x.raw(LAYOUTS[model.id].enable) is None for model, x in blocks.items()):
            raise DeviceError("the inverter does not show whether a var setpoint is switched on")
        for model, block in blocks.items():
            if self._is_leftover(model, block):
                self.keep(model, block)

    def _restore_control(self, model: Model) -> None:
        """Off first: our setpoint must never act in the old mode, nor lose its timer."""
        layout, block = LAYOUTS[model.id], model.read()
        wanted = {
            name: self._rescaled(model.id, block, name, found[0])
            for name in (*layout.settings, layout.enable)
            if (found := self._found(model.id, name))
        }
        if all(block.raw(name) == raw for name, raw in wanted.items()):
            return
        enable = {layout.enable: wanted.pop(layout.enable)}
        try:
            model.put({layout.enable: 0}, self._config.timeout_s)
        except RefusedError:
            model.put(
                {name: 0 for name in layout.setpoints if name in wanted}, self._config.timeout_s
            )
            raise
        model.put(wanted, self._config.timeout_s)
        model.put(enable, self._config.timeout_s)

    def _rescaled(self, model_id: int, block: Block, name: str, raw: int) -> int:
        factor = block.points[name].scale_factor
        then, now = self._found(model_id, factor), factor and block.raw(factor)
        return round(raw * 10 ** (then[0] - now)) if then and isinstance(now, int | float) else raw
