"""Running an OpenDSS script without trusting it.

The engine never sees the script or a file name. Each line is parsed here, and only commands that
define the circuit are written out again for the engine.
"""

from collections.abc import Sequence
from contextlib import suppress
from math import isfinite
from pathlib import Path

from kernelvar._errors import FeederError
from kernelvar._grid import limits
from kernelvar._grid.engine import Engine, engine_error
from kernelvar._grid.importers import dss_vocabulary as vocabulary
from kernelvar._grid.importers.draft import Draft
from kernelvar._grid.importers.dss_properties import LineError, harmless, named, spelt
from kernelvar._grid.importers.dss_syntax import Word, complete, locate, script_lines, split_words

_MAX_PROBLEMS = 100


class ScriptRunner:
    """Builds the script's circuit in `engine`. Faults and remarks go to `draft`."""

    def __init__(self, engine: Engine, draft: Draft) -> None:
        self._engine, self._draft = engine, draft
        self._open_files: list[Path] = []
        self._folder = Path()
        self._bytes_read = self._files_read = 0
        self._variables: dict[str, Word] = {}
        self._start_circuit()

    def _start_circuit(self) -> None:
        self._active = ("", "")
        self._defined: set[tuple[str, str]] = set()
        self._kept_aside: dict[tuple[str, str], dict[str, Word]] = {}
        # Setting voltage bases takes a solve, which must wait until zero impedances are mended.
        self.base_commands: list[str] = []

    def run(self, path: Path) -> None:
        self._read(path)
        for (kind, _), settings in self._kept_aside.items():
            if kind in vocabulary.SWITCHES:
                self._apply_switch(settings)

    def _read(self, path: Path) -> None:
        self._open_files.append(path.resolve())
        self._folder = path.parent
        for number, line in script_lines(path):
            self._bytes_read += len(line)
            if self._bytes_read > limits.MAX_SCRIPT_BYTES:
                raise FeederError(
                    f"{self._draft.origin} is too large: its scripts exceed "
                    f"{limits.MAX_SCRIPT_BYTES >> 20} MiB"
                )
            try:
                if words := split_words(line):
                    self._command(words)
            except (LineError, engine_error()) as error:
                why = " ".join(str(error.args[-1]).split())[:300]
                self._draft.problems.append(f"{path.name}, line {number}: {why}")
            if len(self._draft.problems) >= _MAX_PROBLEMS:
                self._draft.raise_problems()
        self._open_files.pop()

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
                self._active = self._object(self._first(words, command))
                self._define("edit" if command == "select" else command, words[1:], command)
            case "more" | "m" | "~":
                self._define("edit", words)
            case "open" | "close" | "enable" | "disable":
                self._switch(command, self._object(self._first(words, command)), words[1:])
            case "set" | "solve":
                self._set(words)
            case "redirect" | "compile":
                self._redirect(self._first(words, command).value, stay=command == "compile")
            case "cd":
                self._change_folder(self._first(words, command).value)
            case "var":
                self._variables |= {w.name: self._substitute(w) for w in written[1:] if w.name}
            case "clear" | "clearall":
                self._send("clear")
                self._start_circuit()
            case "buscoords" | "latlongcoords" | "setbusxy":
                self._coordinates(command, words)
            case "calcvoltagebases" | "setkvbase":
                self.base_commands.append(" ".join([command, *map(spelt, words)]))
            case "allocateloads":
                self._allocate_loads()
            case _ if command in vocabulary.PASSED_COMMANDS:
                self._send(command)
            case _ if command in vocabulary.REFUSED_COMMANDS:
                raise LineError(f"{command} is not supported; save the circuit and import that")
            case "doscmd":
                self._draft.note("shell commands (DOScmd) were not run")

    def _substitute(self, word: Word) -> Word:
        if word.value.startswith("@"):
            name, dot, rest = word.value.partition(".")
            if known := self._variables.get(name.lower()):
                return known._replace(name=word.name, value=known.value + dot + rest)
        return word

    @staticmethod
    def _first(words: Sequence[Word], command: str) -> Word:
        if not words:
            raise LineError(f"{command} needs a name")
        return words[0]

    def _object(self, word: Word) -> tuple[str, str]:
        kind, dot, name = word.value.lower().partition(".")
        if not dot:
            kind, name = self._active[0], kind
        if kind not in vocabulary.classes() or '"' in name:
            self._active = ("monitor", "")  # so that its continuation lines add no more faults
            raise LineError(f"unknown kind of element in {word.value[:60]!r}")
        return kind, name

    def _define(self, verb: str, words: Sequence[Word], command: str = "") -> None:
        kind, name = self._active
        if command == "select":
            return
        if verb == "new" and kind in vocabulary.UNSUPPORTED:
            raise LineError(f"{kind} elements are not supported")
        if verb == "new" and kind in vocabulary.LEFT_OUT:
            self._draft.note(vocabulary.LEFT_OUT[kind], name)
        if kind in vocabulary.SWITCHES | vocabulary.METERS and verb != "batchedit":
            settings = self._kept_aside.setdefault(self._active, {})
            settings |= {word.name: word for word in named(kind, words, strict=False)}
        if kind not in vocabulary.BUILT:
            return
        if verb == "new" and (
            self._active in self._defined or self._active == ("vsource", "source")
        ):
            self._draft.note("elements defined twice take their last values", f"{kind}.{name}")
            verb = "edit"
        if verb == "new":
            self._defined.add(self._active)
        if len(self._defined) > 3 * limits.MAX_ELEMENTS:
            raise FeederError(f"{self._draft.origin} is too large: {len(self._defined):,} elements")
        if kind == "circuit":
            self._active = ("vsource", "source")
        target = ".".join((kind, name) if verb == "new" else self._active)
        self._send(verb, f'"{target}"', *map(spelt, harmless(named(kind, words), kind)))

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
            self._draft.problems.append(f"a switch opens an unknown element {target.value!r}")

    def _set(self, words: Sequence[Word]) -> None:
        for word in words:
            option = complete(word.name, vocabulary.options())
            if option in vocabulary.OPTIONS:
                self._send("set", *map(spelt, harmless([word._replace(name=option)])))
            elif option == "datapath":
                self._change_folder(word.value)
            elif option in ("object", "element"):
                self._active = self._object(word)
            elif option == "controlmode" and word.value.lower().startswith("o"):
                self._draft.note("controls stay active although the script sets ControlMode=OFF")

    def _find(self, written: str) -> Path | None:
        return locate(
            written, [self._folder, self._open_files[-1].parent, self._open_files[0].parent]
        )

    def _change_folder(self, written: str) -> None:
        if (folder := self._find(written)) and folder.is_dir():
            self._folder = folder

    def _redirect(self, written: str, *, stay: bool) -> None:
        found = (self._find(name) for name in (written, f"{written}.dss"))
        path = next((path for path in found if path and path.is_file()), None)
        if path is None:
            raise LineError(f"cannot find the file {written!r}")
        self._files_read += 1
        if path.resolve() in self._open_files:
            raise LineError(f"{written!r} redirects to itself")
        if len(self._open_files) >= limits.MAX_DEPTH or self._files_read > limits.MAX_SCRIPT_FILES:
            raise FeederError(f"{self._draft.origin} redirects too deeply or too often")
        folder = self._folder
        self._read(path)
        if not stay:
            self._folder = folder

    def _coordinates(self, command: str, words: Sequence[Word]) -> None:
        rows = [words]
        if command != "setbusxy":
            written = self._first(words, command).value
            if (path := self._find(written)) is None or not path.is_file():
                self._draft.note("coordinate files were not found", written)
                return
            rows = [split_words(line) for _, line in script_lines(path)]
        for row in rows:
            with suppress(ValueError, IndexError):
                x, y = float(row[1].value), float(row[2].value)
                if isfinite(x + y):
                    place = (y, x) if command == "latlongcoords" else (x, y)
                    self._draft.coordinates[row[0].value.lower()] = place

    def _allocate_loads(self) -> None:
        for target, settings in self._kept_aside.items():
            if target[0] in vocabulary.METERS:
                verb = "edit" if target in self._defined else "new"
                words = map(spelt, harmless(list(settings.values())))
                self._send(verb, f'"{".".join(target)}"', *words)
                self._defined.add(target)
        for command in (*self.base_commands, "solve", "allocateloads"):
            self._send(command)
