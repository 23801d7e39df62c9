"""The `network` section of an imported feeder: every conductor and device, as plain data.

The conductors at a bus are numbered nodes, and node 0 is ground.
"""

from typing import Annotated, Literal

from pydantic import Field

from kernelvar._feeder.part import Name, NonNegative, Number, Part, Positive

MAX_CONDUCTORS = 24
# OpenDSS counts a delay down hour by hour, so a far longer one hangs it.
MAX_DELAY_S = 1e9

NodeNumber = Annotated[int, Field(ge=0, le=9999)]
Nodes = Annotated[tuple[NodeNumber, ...], Field(min_length=1, max_length=MAX_CONDUCTORS)]
# OpenDSS corrupts its memory when a load has more than three.
Phases = Annotated[tuple[NodeNumber, ...], Field(min_length=1, max_length=3)]
Matrix = Annotated[tuple[tuple[Number, ...], ...], Field(max_length=MAX_CONDUCTORS)]
Phase = Annotated[int, Field(ge=1, le=MAX_CONDUCTORS)] | Literal["min", "max", "avg"]


def delta_legs(phases: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    ring = tuple(zip(phases, phases[1:] + phases[:1], strict=True))
    return ring[:1] if len(ring) == 2 else ring


class Connection(Part):
    """Wye: from each phase to `neutral`. Delta: between two phases, or round all three."""

    kind: Literal["wye", "delta"] = "wye"
    phases: Phases = (1,)
    neutral: NodeNumber = 0

    @property
    def legs(self) -> tuple[tuple[int, int], ...]:
        """The pairs of nodes that share the power equally."""
        if self.kind == "wye":
            return tuple((phase, self.neutral) for phase in self.phases)
        return delta_legs(self.phases)


class Source(Part):
    """A voltage behind an impedance. All but `bus` and `voltage_pu` are for imported feeders."""

    bus: Name
    voltage_pu: float = Field(default=1.0, ge=0.5, le=1.5)
    phases: Phases = (1,)
    angle_deg: Number = 0.0
    z1_ohm: tuple[NonNegative, Number] = (0.0, 0.0)
    z0_ohm: tuple[NonNegative, Number] = (0.0, 0.0)


class Bus(Part):
    id: Name
    kv: Positive  # nominal, phase to neutral
    phases: tuple[NodeNumber, ...] = Field(default=(1,), max_length=MAX_CONDUCTORS)
    neutral: NodeNumber = 0
    between_phases: bool = False  # for a grounded delta, whose phases differ in voltage to ground


class Branch(Part):
    """A line, switch or reactor. Half of the susceptance `b_us` sits at each end."""

    id: Name
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    from_nodes: Nodes = (1,)
    to_nodes: Nodes = (1,)
    r_ohm: Matrix
    x_ohm: Matrix
    b_us: Matrix = ()


class Winding(Part):
    bus: Name
    nodes: Nodes = (1, 0)
    kind: Literal["wye", "delta", "series"] = "wye"
    kv: Positive  # across the winding if there is one phase, else phase to phase
    kva: Positive
    r_percent: Number = 0.0  # one leg of a three-winding star may be negative
    tap: Positive = 1.0
    min_tap: Positive = 0.9
    max_tap: Positive = 1.1
    tap_steps: int = Field(default=32, ge=1, le=10_000)
    neutral_ohm: tuple[NonNegative, Number] | None = None


class Transformer(Part):
    id: Name
    phases: int = Field(default=1, ge=1, le=3)
    windings: tuple[Winding, ...] = Field(min_length=2, max_length=8)
    x_percent: tuple[Number, ...] = Field(max_length=28)  # windings 1-2, 1-3, ..., 2-3, ...
    no_load_loss_percent: NonNegative = 0.0
    magnetising_percent: Number = 0.0
    ground_ppm: Number = 1.0
    leading: bool = False
    auto: bool = False


class Setpoint(Part):
    """In volts on the secondary of the regulator's voltage transformer."""

    volts: Positive = 120.0
    band_volts: Positive = 3.0
    r_volts: Number = 0.0
    x_volts: Number = 0.0
    z_volts: Number = 0.0


class Regulator(Part):
    id: Name
    transformer: Name
    winding: int = Field(default=2, ge=1, le=8)
    tap_winding: int = Field(default=2, ge=1, le=8)
    forward: Setpoint = Setpoint()
    reverse: Setpoint | None = None
    reverse_mode: Literal["regulate", "neutral", "cogeneration"] = "regulate"
    reverse_threshold_kw: Number = 100.0
    pt_ratio: Positive = 60.0
    pt_phase: Phase = 1
    ct_amps: Positive = 300.0
    remote_bus: Name | None = None
    remote_nodes: Nodes = (1,)
    limit_volts: NonNegative = 0.0
    delay_s: NonNegative = 15.0


class CapacitorControl(Part):
    """Watches one end of a line or transformer, or with no `element` the capacitor itself."""

    kind: Literal["current", "voltage", "kvar", "pf"]
    element: Name | None = None
    terminal: int = Field(default=1, ge=1, le=8)
    on: Number
    off: Number
    pt_ratio: Positive = 60.0
    ct_ratio: Positive = 60.0
    pt_phase: Phase = 1
    ct_phase: Phase = 1
    override_volts: tuple[Number, Number] | None = None
    delay_on_s: NonNegative = 15.0
    delay_off_s: NonNegative = 15.0


class Capacitor(Part):
    id: Name
    bus: Name
    connection: Connection = Connection()
    kv: Positive  # across each leg
    steps_kvar: tuple[Positive, ...] = Field(min_length=1, max_length=64)
    steps_on: int = Field(default=1, ge=0, le=64)
    control: CapacitorControl | None = None


class Generator(Part):
    """Generation that is neither metered nor controlled, held at a constant output."""

    id: Name
    bus: Name
    connection: Connection = Connection()
    kw: Number
    kvar: Number = 0.0


class Network(Part):
    buses: tuple[Bus, ...]
    lines: tuple[Branch, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    generators: tuple[Generator, ...] = ()
    other_sources: tuple[Source, ...] = ()
