"""What of the OpenDSS language an import lets through. Anything not named here is not run."""

from contextlib import suppress
from functools import cache

from kernelvar._grid import Engine, engine_error, new_engine


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Classes that make up the network. They go to the engine.
BUILT = _words(
    "circuit vsource line transformer autotrans capacitor reactor load generator pvsystem "
    "regcontrol capcontrol linecode xfmrcode wiredata cndata tsdata linespacing linegeometry "
    "loadshape growthshape"
)
# They can size a load. One that cannot be read costs only a note on the loads that use it.
SHAPES = _words("loadshape growthshape")
SHAPE_PROPERTIES = {
    "yearly": "loadshape",
    "daily": "loadshape",
    "duty": "loadshape",
    "growth": "growthshape",
}
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
# Only their open or closed state matters, and a solve must not trip them.
SWITCHES = _words("swtcontrol fuse relay recloser")
# Built only if the script allocates loads from them.
METERS = _words("energymeter sensor")
LEFT_OUT = {
    "storage": "storage is taken as idle",
    "isource": "current sources are left out",
    "vccs": "current sources are left out",
    "indmach012": "induction machines are left out",
    "fault": "faults are left out",
    "invcontrol": "inverter controls are left out, since the rules replace them",
    "expcontrol": "inverter controls are left out, since the rules replace them",
}
UNSUPPORTED = _words("upfc vsconverter gicline gictransformer")

# Properties that load code, write files, or refer to the curves that are not built.
DROPPED_PROPERTIES = _words(
    "usermodel userdata shaftmodel shaftdata debugtrace eventlog zonelist memorymapping "
    "cvrcurve spectrum tyearly tdaily tduty effcurve p-tcurve "
    "rcurve lcurve dynamiceq dynout controlsignal"
)
OPTIONS = _words(
    "defaultbasefrequency basefrequency frequency voltagebases loadmult genmult earthmodel "
    "cktmodel allocationfactors cfactors numallociterations longlinecorrection maxiterations "
    "maxcontroliter year %growth"
)
# Commands that change the circuit and touch no file.
PASSED_COMMANDS = _words("makeposseq setloadandgenkv makebuslist reprocessbuses")
# Commands that change the circuit in ways that the import cannot follow.
REFUSED_COMMANDS = _words("remove reconductor rephase")


@cache
def _reference() -> Engine:
    engine = new_engine()
    engine.Text.Command("new circuit.reference")
    return engine


@cache
def commands() -> tuple[str, ...]:
    executive = _reference().Executive
    return tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands()))


@cache
def options() -> tuple[str, ...]:
    executive = _reference().Executive
    return tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions()))


@cache
def classes() -> frozenset[str]:
    return frozenset({"circuit", *(name.lower() for name in _reference().Basic.Classes())})


@cache
def properties(kind: str) -> tuple[str, ...]:
    """In the engine's order, which positional values and abbreviations depend on."""
    engine, kind = _reference(), "vsource" if kind == "circuit" else kind
    with suppress(engine_error()):  # a control with nothing to control complains, but is made
        engine.Text.Command(f"new {kind}.reference")
    engine.Basic.SetActiveClass(kind)
    engine.ActiveClass.First()
    return tuple(name.lower() for name in engine.Element.AllPropertyNames())
