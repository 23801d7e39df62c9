"""Reading regulators and capacitor controls out of the engine."""

from typing import Any

from kernelvar._feeder import MAX_DELAY_S, CapacitorControl, Regulator, Setpoint
from kernelvar._importers.builder import FeederBuilder
from kernelvar._importers.opendss.devices import has_tap_range
from kernelvar._importers.opendss.element import Element, clamped

_CONTROL_KINDS = {"cu": "current", "vo": "voltage", "kv": "kvar", "pf": "pf", "po": "pf"}


def _phase(text: str, phases: int) -> Any:
    """OpenDSS takes the first for a phase that the watched element lacks."""
    if text.isalpha():
        return text
    return int(text) if 1 <= int(text) <= phases else 1


def _delay_s(element: Element, name: str) -> float:
    if element.number(name) > MAX_DELAY_S:
        element.edit(f"{name}={MAX_DELAY_S!r}")  # or the model's own solution would hang
    return element.number(name)


def read_regulator(element: Element, builder: FeederBuilder) -> Regulator | None:
    def setpoint(*names: str) -> Setpoint:
        values = zip(Setpoint.model_fields, map(element.number, names), strict=True)
        return clamped(Setpoint, **dict(values))

    names = [f"{kind}.{element.text('transformer')}" for kind in ("transformer", "autotrans")]
    unit = next((unit for unit in builder.transformers if unit.id in names), None)
    if unit is None:  # it is switched off, or its own fault has been told
        return None
    moved = int(element.number("tapwinding"))
    with element.looking_at(unit.id) as transformer:
        transformer.edit(f"wdg={moved}")
        movable = has_tap_range(transformer)
    if not (movable and element.number("maxtapchange")):
        builder.note("regulators with MaxTapChange=0 or no tap range are held", element.name)
        return None
    remote_bus, *remote_nodes = element.text("bus").split(".")
    cogeneration = element.flag("cogen")
    mode: Any = "neutral" if element.flag("revneutral") else "regulate"
    reversible = cogeneration or element.flag("reversible")
    return clamped(
        Regulator,
        id=element.name,
        transformer=unit.id,
        winding=int(element.number("winding")),
        tap_winding=moved,
        forward=setpoint("vreg", "band", "r", "x", "ldc_z"),
        reverse=setpoint("revvreg", "revband", "revr", "revx", "rev_z") if reversible else None,
        reverse_mode="cogeneration" if cogeneration else mode,
        reverse_threshold_kw=element.number("revthreshold"),
        pt_ratio=element.number("remoteptratio" if remote_bus else "ptratio"),
        pt_phase=_phase(element.text("ptphase"), unit.phases),
        ct_amps=element.number("ctprim"),
        remote_bus=remote_bus or None,
        remote_nodes=tuple(map(int, remote_nodes)) or ((1, 2, 3) if remote_bus else (1,)),
        limit_volts=element.number("vlimit"),
        delay_s=_delay_s(element, "delay"),
    )


def read_capacitor_control(element: Element, builder: FeederBuilder) -> CapacitorControl | None:
    kind: Any = _CONTROL_KINDS.get(element.text("type")[:2])
    bank, watched = element.text("capacitor"), element.text("element")
    if kind is None:
        builder.note("capacitors switched by a clock or a signal are held", bank)
        return None
    limits = (element.number("vmin"), element.number("vmax"))
    with element.looking_at(watched) as other:
        phases = other.phases
    return clamped(
        CapacitorControl,
        kind=kind,
        element=None if watched == f"capacitor.{bank}" else watched.removeprefix("line."),
        terminal=int(element.number("terminal")),
        on=element.number("onsetting"),
        off=element.number("offsetting"),
        pt_ratio=element.number("ptratio"),
        ct_ratio=element.number("ctratio"),
        pt_phase=_phase(element.text("ptphase"), phases),
        ct_phase=_phase(element.text("ctphase"), phases),
        override_volts=limits if element.flag("voltoverride") else None,
        delay_on_s=_delay_s(element, "delay"),
        delay_off_s=_delay_s(element, "delayoff"),
    )
