"""The root of the exception tree."""

from collections.abc import Sequence

_PROBLEMS_SHOWN = 20


class KernelvarError(Exception):
    """A failure whose message tells the user what to do about it."""


class InputError(KernelvarError):
    """Something the user supplied is wrong. `problems` lists every fault found."""

    def __init__(self, summary: str, problems: Sequence[str] = ()) -> None:
        super().__init__(summary, tuple(problems))
        self.summary = summary
        self.problems = tuple(problems)

    def __str__(self) -> str:
        lines = [f"  - {problem}" for problem in self.problems[:_PROBLEMS_SHOWN]]
        if len(self.problems) > _PROBLEMS_SHOWN:
            lines.append(f"  ... and {len(self.problems) - _PROBLEMS_SHOWN} more")
        return "\n".join([f"{self.summary}:", *lines]) if lines else self.summary
