"""Readings as they were sent: one row for each meter and time."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False)
class Readings:
    """Site and line readings, each a table sorted by `time` (UTC).

    `sites` has the columns of `SiteReading` and `flows` those of `FlowReading`. A value that
    was not measured is NaN, and a column that holds none may be absent.
    """

    sites: pd.DataFrame
    flows: pd.DataFrame = field(default_factory=pd.DataFrame)
