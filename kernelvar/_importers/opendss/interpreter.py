"""Running an OpenDSS script without trusting it.

The engine never sees the script. Each line is parsed here, and only commands that define the
circuit are written out again for the engine.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from kernelvar._errors import FeederError
from kernelvar._feeder import MAX_ELEMENTS
from kernelvar._grid import Engine, engine_error
from kernelvar._importers.builder import FeederBuilder
from kernelvar._importers.opendss import vocabulary
from kernelvar._importers.opendss.files import MissingScriptError, ModelFiles
from kernelvar._importers.opendss.isolation_server import step
from kernelvar._importers.opendss.properties import (
    LineError,
    first_word,
    harmless,
    named,
    spelt,
    with_files_found,
)
from kernelvar._importers.opendss.syntax import Word, complete, split_words

_MAX_PROBLEMS = 100
_BOILERPLATE = re.compile(
    r"^Error \d+ Reported From [^:]*:|ProcessCommand:.*Description:|Probable Cause:.*", re.DOTALL
)


class Interpreter:
    """Builds the script's circuit in `engine`. Faults and remarks go to `builder`."""

    def __init__(self, engine: Engine, builder: FeederBuilder) -> None:
        self._engine, self._builder = engine, builder
        self._files = ModelFiles(builder)
        # Without a script or the circuit, what the engine says next would only follow from that.
        self._incomplete = False
        self._variables: dict[str, Word] = {}
        self._start_circuit()

    def _start_circuit(self) -> None:
        self._active = ("", "")
        self._defined: set[tuple[str, str]] = set()
        self._readable_shapes = {(kind, "default") for kind in vocabulary.SHAPES}
        self._kept_aside: dict[tuple[str, str], dict[str, Word]] = {}
        # Setting voltage bases takes a solve, which must wait until zero impedances are mended.
        self.base_commands: list[str] = []
        self.named_bases: set[str] = set()

    def run(self, path: Path) -> None:
        """Raises `FeederError` with the script's faults."""
        self._read(self._files.lines(path))
        step("")
        if not self._engine.Basic.NumCircuits():
            raise FeederError(
                f"{path} defines no circuit; give the master file, which holds `New Circuit`",
                self._builder.problems[:3],
            )
        self._builder.raise_problems()
        for (kind, _), settings in self._kept_aside.items():
            if kind in vocabulary.SWITCHES:
                self._apply_switch(settings)
        self._builder.raise_problems()

    def _read(self, lines: Iterable[tuple[str, str]]) -> None:
        for place, line in lines:
            problems = self._builder.problems
            step(f"{place}, after a fault at {problems[0]}" if problems else place)
            try:
                if words := split_words(line):
                    self._command(words)
            except (LineError, engine_error()) as error:
                if isinstance(error, LineError) or not self._incomplete:
                    why = " ".join(_BOILERPLATE.sub("", str(error.args[-1])).split())[:300]
                    self._builder.problems.append(f"{place}: {why}")
                self._incomplete |= isinstance(error, MissingScriptError) or not (
                    isinstance(error, LineError) or self._engine.Basic.NumCircuits()
                )
            if len(self._builder.problems) >= _MAX_PROBLEMS:
                self._builder.raise_problems()

    def _send(self, *parts: str) -> None:
        self._engine.Text.Command(" ".join(parts))

    def _command(self, written: list[Word]) -> None:
        first, *words = (self._substitute(word) for word in written)
        if first.name:  # Class.name.property=value, or property=value for the active object
            target, _, name = first.name.rpartition(".")
            self._active = self._object(Word("", target)) if target else self._active
            self._define("edit", [first._replace(name=name), *words])
            return
        command = complete(first.value.lower(), vocabulary.commands())
        match command:
            case None:
                raise LineError(f"unknown command {first.value[:40]!r}")
            case "new" | "edit" | "batchedit" | "select":
                self._active = self._object(first_word(words, command))
                if command != "select":
                    self._define(command, words[1:])
            case "more" | "m" | "~":
                self._define("edit", words)
            case "open" | "close" | "enable" | "disable":
                self._switch(command, self._object(first_word(words, command)), words[1:])
            case "set" | "solve":
                self._set(words)
            case "redirect" | "compile":
                written_path = first_word(words, command).value
                self._read(self._files.redirected(written_path, stay=command == "compile"))
            case "cd":
                self._files.change_folder(first_word(words, command).value)
            case "var":
                self._variables |= {w.name: self._substitute(w) for w in written[1:] if w.name}
            case "clear" | "clearall":
                self._send("clear")
                self._start_circuit()
            case "buscoords" | "latlongcoords" | "setbusxy":
                self._files.read_coordinates(command, words)
            case "calcvoltagebases" | "setkvbase":
                self.base_commands.append(" ".join([command, *map(spelt, words)]))
                if command == "calcvoltagebases":
                    self.named_bases.clear()
                else:
                    self.named_bases |= {w.value.lower() for w in words if "bus".startswith(w.name)}
            case "allocateloads":
                self._allocate_loads()
            case _ if command in vocabulary.PASSED_COMMANDS:
                self._send(command)
            case _ if command in vocabulary.REFUSED_COMMANDS:
                raise LineError(f"{command} is not supported; save the circuit and import that")
            case "doscmd":
                self._builder.note("shell commands (DOScmd) were not run")

    def _substitute(self, word: Word) -> Word:
        if word.value.startswith("@"):
            name, dot, rest = word.value.partition(".")
            if known := self._variables.get(name.lower()):
                return known._replace(name=word.name, value=known.value + dot + rest)
        return word

    def _object(self, word: Word) -> tuple[str, str]:
        kind, dot, name = word.value.lower().partition(".")
        if not dot:
            kind, name = self._active[0], kind
        if kind not in vocabulary.classes() or '"' in name:
            self._active = ("monitor", "")  # so that its continuation lines add no more faults
            raise LineError(f"unknown kind of element in {word.value[:60]!r}")
        return kind, name

    def _define(self, verb: str, words: Sequence[Word]) -> None:
        kind, name = self._active
        if verb == "new" and kind in vocabulary.UNSUPPORTED:
            raise LineError(f"{kind} elements are not supported")
        if verb == "new" and kind in vocabulary.LEFT_OUT:
            self._builder.note(vocabulary.LEFT_OUT[kind], name)
        if kind in vocabulary.SWITCHES | vocabulary.METERS and verb != "batchedit":
            settings = self._kept_aside.setdefault(self._active, {})
            settings |= {word.name: word for word in named(kind, words, strict=False)}
        if kind not in vocabulary.BUILT:
            return
        if verb == "new" and (
            self._active in self._defined or self._active == ("vsource", "source")
        ):
            self._builder.note("elements defined twice take their last values", f"{kind}.{name}")
            verb = "edit"
        if verb == "new":
            self._defined.add(self._active)
        if len(self._defined) > 3 * MAX_ELEMENTS:
            raise FeederError(
                f"{self._builder.origin} is too large: {len(self._defined):,} elements"
            )
        if kind == "circuit":
            self._active = ("vsource", "source")
        target = ".".join((kind, name) if verb == "new" else self._active)
        if verb == "new" and kind in vocabulary.SHAPES:
            self._readable_shapes.add(self._active)
        try:
            self._send_values(verb, target, kind, words)
        except (LineError, engine_error()):
            if kind not in vocabulary.SHAPES:
                raise
            self._readable_shapes.discard(self._active)

    def _send_values(self, verb: str, target: str, kind: str, words: Sequence[Word]) -> None:
        try:
            kept = [w for w in harmless(named(kind, words), kind) if self._is_usable(w, kind)]
            values = [spelt(with_files_found(word, self._files.find)) for word in kept]
        except LineError:
            with suppress(engine_error()):  # so that what refers to it adds no more faults
                self._send(verb, f'"{target}"')
            raise
        self._send(verb, f'"{target}"', *values)

    def _is_usable(self, word: Word, kind: str) -> bool:
        """All but a shape that sizes nothing, or that could not be read."""
        if (shape := vocabulary.SHAPE_PROPERTIES.get(word.name)) is None:
            return True
        if kind not in ("load", "generator") or word.value.lower() == "none":
            return False
        if not (readable := (shape, word.value.lower()) in self._readable_shapes):
            what = f"{kind}s whose shape cannot be read keep the script's kW, or OpenDSS's default"
            self._builder.note(what, self._active[1])
        return readable

    def _switch(self, command: str, target: tuple[str, str], words: Sequence[Word]) -> None:
        if target[0] in vocabulary.BUILT:
            numbers = [word.value for word in words if word.value.isdecimal()][:2]
            if command in ("open", "close"):
                numbers = numbers or ["1"]
            self._send(command, f'"{".".join(target)}"', *numbers)
        elif target in self._kept_aside and command in ("enable", "disable"):
            self._kept_aside[target]["enabled"] = Word("enabled", str(command == "enable"))

    def _apply_switch(self, settings: dict[str, Word]) -> None:
        def setting(*names: str) -> str:
            return next((settings[name].value.lower() for name in names if name in settings), "")

        states = setting("state", "action", "normal").replace(",", " ").split()
        if setting("enabled").startswith(("n", "f")):
            return
        target = Word("", setting("switchedobj", "monitoredobj"))
        terminal = Word("", setting("switchedterm", "monitoredterm") or "1")
        try:
            for phase, state in enumerate(states, 1):
                if state.startswith(("o", "t")):
                    conductor = Word("", str(phase if len(states) > 1 else 0))
                    self._switch("open", self._object(target), [terminal, conductor])
        except (LineError, engine_error()):
            self._builder.problems.append(f"a switch opens an unknown element {target.value!r}")

    def _set(self, words: Sequence[Word]) -> None:
        for word in words:
            option = complete(word.name, vocabulary.options())
            if option in vocabulary.OPTIONS:
                kept = harmless([word._replace(name=option)])
                self._send("set", *(spelt(with_files_found(w, self._files.find)) for w in kept))
            elif option == "datapath":
                self._files.change_folder(word.value)
            elif option in ("object", "element"):
                self._active = self._object(word)
            elif option == "controlmode" and word.value.lower().startswith("o"):
                self._builder.note("controls stay active although the script sets ControlMode=OFF")

    def _allocate_loads(self) -> None:
        for target, settings in self._kept_aside.items():
            if target[0] in vocabulary.METERS:
                verb = "edit" if target in self._defined else "new"
                words = map(spelt, harmless(list(settings.values())))
                self._send(verb, f'"{".".join(target)}"', *words)
                self._defined.add(target)
        for command in (*self.base_commands, "solve", "allocateloads"):
            self._send(command)
