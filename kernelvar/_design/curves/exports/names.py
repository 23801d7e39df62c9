"""Names that a file system and OpenDSS take, neither of which need tell upper case from lower."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable

_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_LONGEST = 60


def file_stems(names: Iterable[str]) -> dict[str, str]:
    return _distinct(
        {
            name: re.sub(r"[^\w-]|^-", "_", name, flags=re.ASCII)[:_LONGEST]
            + "_" * bool(_WINDOWS_DEVICE.fullmatch(name))
            for name in names
        }
    )


def dss_names(names: Iterable[str]) -> dict[str, str]:
    """A name that came from an OpenDSS model is kept, so that it still means the same there."""
    unfit = r"""[^!-~]|[.,=!/\\"'()\[\]{}|]|^@"""
    return _distinct({name: re.sub(unfit, "_", name) for name in names})


def _distinct(plain: dict[str, str]) -> dict[str, str]:
    """A name that had to change gains a digest of itself, so that it is no other's."""
    uses = Counter(name.lower() for name in plain)
    return {
        name: name
        if name == stem and uses[name.lower()] == 1
        else f"{stem}-{hashlib.sha256(ascii(name).encode()).hexdigest()[:8]}"
        for name, stem in plain.items()
    }
