"""What can be wrong with a row in a table of charging sessions."""

from enum import Enum
from typing import NamedTuple


class Cause(Enum):
    """Each value completes "3 sessions with ..."."""

    NO_STATION = "no station"
    OPEN = "no departure yet"
    BAD_TIME = "a time that is missing or cannot be read"
    REVERSED = "a departure before the arrival"
    ENDLESS = "a stay of more than a year"
    BAD_ENERGY = "an energy that is negative or no number"
    IMPOSSIBLE_ENERGY = "far more energy than the station could deliver"
    REPEATED = "the same station, times and energy as another"
    OVERLAP = "an overlap at their station"
    BRIEF_OVERLAP = "an overlap of moments, which can be trimmed"


class Fault(NamedTuple):
    cause: Cause
    detail: str
    """What this row shows, and what may help."""
