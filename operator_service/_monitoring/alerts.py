"""Every kind of alert, worst first, with what to do about it."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from kernelvar._report import counted
from operator_service._records import Alert, Place, PlaceKind, Severity


class Kind(NamedTuple):
    severity: Severity
    title: str
    advice: str
    noun: str = ""  # of what it counts ahead of its title


KINDS = {
    "outside-band": Kind(
        "critical",
        "Voltage outside the band",
        "See whether the inverters there are at their limits. If so, check the supply and the "
        "regulators. If their vars push the wrong way, stop the feeder and check its meters.",
    ),
    "stopped": Kind("critical", "Stopped", "Resume the feeder once the cause is dealt with."),
    "no-rules": Kind("critical", "No rules yet", "Send readings, and then design."),
    "rules-expired": Kind(
        "critical",
        "Rules expired",
        "See why the last design published nothing, and that a worker is running.",
    ),
    "out-of-reach": Kind(
        "critical",
        "No agent is heard",
        "Check the network, the operator's certificate and the agents' tokens.",
    ),
    "unexplained": Kind(
        "critical",
        "Voltages unexplained",
        "Ask whether the feeder was switched or rebuilt, and if so send a feeder file that has it "
        "as it is now. Check each site's bus, phases and nominal voltage. Look for a large load or "
        "generator that has no meter. Every design tries again.",
    ),
    "uncontrolled": Kind(
        "warning",
        "Nothing is controlled",
        "Inverters may sleep at night. Otherwise, see the alerts about the agents.",
    ),
    "estimated-outside-band": Kind(
        "warning",
        "Estimated voltage outside the band",
        "No sensor is there, so this is an estimate from the readings and the feeder file. Measure "
        "the voltage, and check that site's meter and the file's impedances.",
    ),
    "brief-excursion": Kind(
        "warning",
        "Voltage was outside the band",
        "It was brief. If it comes again, see whether the inverters there reach their limits.",
    ),
    "guard": Kind(
        "warning",
        "held back by the guard",
        "The setpoint would have pushed a bad voltage further. Check the supply, the phases' "
        "balance, and the meters that the rule reads.",
        "inverter",
    ),
    "not-following": Kind(
        "warning",
        "not following",
        "Check that the inverter accepts remote var setpoints, and that nothing else controls it. "
        "`kernelvar-agent commission` tests that.",
        "inverter",
    ),
    "meter-faulty": Kind(
        "warning", "faulty", "Mend it as told. Until then its readings reach no agent.", "meter"
    ),
    "meter-silent": Kind(
        "warning",
        "silent",
        "Check its link and its clock. Agents that miss its signal run a companion rule.",
        "meter",
    ),
    "offline": Kind("warning", "offline", "Check that it runs, its link and its token.", "agent"),
    "fallback": Kind(
        "warning", "in fallback", "Deal with its reason. The agent's log says more.", "agent"
    ),
    "shadow": Kind(
        "warning",
        "in shadow mode",
        "Its setpoints are not written. To control, start it without `--shadow`.",
        "agent",
    ),
    "unseen": Kind(
        "warning",
        "never heard from",
        "Issue its token, and start `kernelvar-agent run` beside the inverter.",
        "agent",
    ),
    "design-refused": Kind(
        "warning", "Last design refused", "Deal with the cause before the rules expire."
    ),
    "design-failed": Kind(
        "warning", "Last design failed", "See the worker's log, and design again."
    ),
    "left-out": Kind(
        "warning",
        "left out",
        "Deal with the reason. The first design after that takes it in again.",
        "inverter",
    ),
    "feedback-withheld": Kind(
        "warning",
        "Feedback withheld",
        "The rules were certified for another grid than the feeder file has now. Design again.",
    ),
    "lower-gain": Kind(
        "warning",
        "at lower gain",
        "It is calming an oscillation. If that lasts, check the file's impedances and how fast "
        "the inverter answers.",
        "agent",
    ),
    "no-readings": Kind(
        "warning", "No recent readings", "Check whatever sends the meters' readings, and its token."
    ),
    "low-coverage": Kind(
        "warning", "Low data coverage", "Send the missing readings, or mend their meters."
    ),
    "flagged": Kind(
        "warning",
        "flagged by the design",
        "Check the meter's unit and sign. The design's notes say what was found.",
        "site",
    ),
    "unchecked": Kind(
        "warning",
        "Readings not checked",
        "Meters and unmeasured buses go unwatched. If that lasts, see the log, or add a worker.",
    ),
    "at-limit": Kind(
        "note",
        "Voltage at the band's limit",
        "It is beyond the limit by no more than a sensor may be off. For more room, narrow the "
        "band in the feeder file, or raise its voltage weight.",
    ),
    "local": Kind(
        "note", "on a companion rule", "Look for a silent or faulty meter or sensor.", "agent"
    ),
    "no-voltage": Kind(
        "note",
        "with no voltage measured",
        "The band is not watched there. Check the inverter's voltage reading and nominal voltage.",
        "inverter",
    ),
    "suspect-sensor": Kind(
        "note", "", "Check its nominal voltage, and its site's bus.", "suspect sensor"
    ),
    "suspect-meter": Kind(
        "note",
        "",
        "The voltages contradict its power readings. Check its sign, scale and site.",
        "suspect meter",
    ),
    "rolled-back": Kind("note", "Rolled back", "These rules stay until you design again."),
    "old-agent": Kind("note", "to upgrade", "An agent of 0.1.0 cannot run feedback.", "agent"),
}
RANK = {name: rank for rank, name in enumerate(KINDS)}


class Finding(NamedTuple):
    """One kind of alert at one place."""

    kind: str
    place: PlaceKind
    name: str
    since: datetime
    detail: str = ""
    until: datetime | None = None


def as_alerts(feeder: str, simulated: bool, findings: Iterable[Finding]) -> list[Alert]:
    """One for each kind, worst first. Its places keep the findings' order."""
    places = defaultdict(list)
    for kind, place, name, since, detail, until in findings:
        places[kind].append(Place(kind=place, name=name, since=since, until=until, detail=detail))
    alerts = []
    for kind in sorted(places, key=RANK.__getitem__):
        severity, title, advice, noun = KINDS[kind]
        alerts.append(
            Alert(
                feeder=feeder,
                simulated=simulated,
                kind=kind,
                severity=severity,
                title=f"{counted(len(places[kind]), noun)} {title}".strip() if noun else title,
                since=min(place.since for place in places[kind]),
                where=places[kind],
                advice=advice,
            )
        )
    return alerts
