"""Whether a net meter follows the inverter behind it.

The load is the meter's reading plus our own output. If the meter does not see that output, a rule
takes its own vars for load and runs away. Powers are p + jq, as shares of the rating.
"""

import math

FROZEN = "the net meter is frozen"
DEAF = "the net meter does not see the inverter's vars"
REVERSED_KW = "the net meter moves against the inverter's power"
REVERSED_KVAR = "the net meter moves against the inverter's vars"

_LEAST_STEP = 0.02  # of our own output, for any meter to show it
_FROZEN_S = 90.0  # some meters renew a reading only once a minute
_NOISE = 0.01
# Evidence is a log of odds. No step proves a fault alone, and steps that tell nothing acquit.
_MOST_AT_A_STEP, _TOLL, _FADING = 3.5, 0.5, 0.05
_SUSPECT, _PROVEN, _MOST = 1.0, 7.5, 9.0


class NetMeterWatch:
    def __init__(self) -> None:
        self._last: tuple[complex, complex, float] | None = None  # at the newest fresh reading
        self._evidence = dict.fromkeys((REVERSED_KVAR, REVERSED_KW, DEAF), 0.0)
        self._proven: set[str] = set()
        self._is_frozen = False
        self.unseen = 0j  # how far our output has moved since the reading last did
        self.needs_step = False  # only a step of our vars can settle a doubt

    @property
    def fault(self) -> str | None:
        if self._is_frozen:
            return FROZEN
        return max(sorted(self._proven), key=self._evidence.__getitem__, default=None)

    @property
    def is_suspect(self) -> bool:
        return bool(self.unseen) or max(self._evidence.values()) >= _SUSPECT

    def take(self, net: complex, own: complex, at_s: float) -> None:
        last_net, last_own, last_s = self._last or (net, own, at_s)
        moved, step = net - last_net, own - last_own
        self.needs_step = False
        if self._last and not moved:
            self.unseen = step if abs(step) >= _LEAST_STEP else 0j
            self._is_frozen |= bool(self.unseen) and at_s - last_s >= _FROZEN_S
            if not self.unseen:
                self._weigh_all(0j, 0j)
                if not self._is_frozen and not step:
                    self._last = net, own, at_s
            return
        self._last, self.unseen = (net, own, at_s), 0j
        if self._is_frozen:  # the load has had a long time to move
            self._is_frozen = False
        else:
            self._weigh_all(moved, step)

    def _weigh_all(self, moved: complex, step: complex) -> None:
        self._weigh(REVERSED_KW, moved.real, step.real, -1)
        self._weigh(REVERSED_KVAR, moved.imag, step.imag, -1)
        # Only on vars: a battery can hide our active power from a sound meter.
        self._weigh(DEAF, moved.imag, step.imag, 0)
        in_doubt = max(self._evidence[REVERSED_KVAR], self._evidence[DEAF]) >= _SUSPECT
        self.needs_step = in_doubt and not self._proven and abs(step.imag) < _LEAST_STEP

    def _weigh(self, fault: str, moved: float, step: float, response: float) -> None:
        """Small changes of load are likelier than large ones. Which meter needs the smaller?

        evidence += log(|moved + step| / |moved + response step|), where `response` is the share
        of our step that a meter with this fault sees.
        """
        evidence = self._evidence[fault]
        if abs(step) >= _LEAST_STEP:
            odds = (abs(moved + step) + _NOISE) / (abs(moved + response * step) + _NOISE)
            evidence += min(math.log(odds), _MOST_AT_A_STEP) - _TOLL
        elif fault not in self._proven:
            evidence -= _FADING
        self._evidence[fault] = min(max(evidence, 0.0), _MOST)
        if evidence >= _PROVEN:
            self._proven.add(fault)
        elif evidence < _SUSPECT:
            self._proven.discard(fault)
