"""The rule and the stop flag, kept on disk so that both outlast a restart."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from inverter_agent._operator.state import OperatorState, RuleRefusedError, parse_rule
from shared._errors import KernelvarError
from shared._files import write_atomically

FORMAT_VERSION = 2  # 2 may hold a rule of format 2


class CacheError(KernelvarError):
    """The cache file cannot be read or written. Control goes on without it."""


class Cache:
    def __init__(self, path: Path, feeder: str, site: str) -> None:
        self._path = path
        self._feeder = feeder
        self._site = site

    def load(self) -> OperatorState:
        try:
            document = json.loads(self._path.read_bytes())
            if (version := document["format_version"]) > FORMAT_VERSION:
                raise CacheError(
                    f"{self._path} has format {version}, from a newer agent, and is ignored"
                )
            content = document["content"]
            if document["sha256"] != _digest(content):
                raise ValueError("wrong checksum")
            if (content["feeder"], content["site"]) != (self._feeder, self._site):
                raise CacheError(f"{self._path} belongs to another inverter, and is ignored")
            held = content["rule"] and parse_rule(
                json.dumps(content["rule"]), content["etag"], self._feeder, self._site
            )
            return OperatorState(held, content["stopped"])
        except FileNotFoundError:
            return OperatorState()
        except OSError as error:
            raise CacheError(f"cannot read {self._path}: {error.strerror}") from error
        except (ValueError, LookupError, TypeError, RecursionError, RuleRefusedError) as error:
            raise CacheError(f"{self._path} is corrupt, and is ignored") from error

    def save(self, state: OperatorState) -> None:
        held = state.held
        content = {
            "feeder": self._feeder,
            "site": self._site,
            "stopped": state.stopped,
            "etag": held and held.etag,
            "rule": held and held.rule.model_dump(mode="json"),
        }
        # The oldest format that holds it, so that an agent that is rolled back can still read it.
        version = FORMAT_VERSION if held and held.rule.format_version > 1 else 1
        document = {"format_version": version, "sha256": _digest(content)}
        try:
            text = json.dumps(document | {"content": content})
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, f"{text}\n", mode=0o600)
        except OSError as error:
            if state.stopped or held is None:
                # Deleting needs no space, and keeps a restart from reviving the old rule.
                with suppress(OSError):
                    self._path.unlink()
            raise CacheError(f"cannot write {self._path}: {error.strerror}") from error


def _digest(content: object) -> str:
    """A flipped digit in a coefficient would still be valid JSON."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
