"""The steps that an env really took. A wrapper may take several in one call, or none, and shows only the last."""

from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError

if TYPE_CHECKING:
    from mmdp_gym.rollouts.simulator import Rows

FIGURES = ("resource_use", "resource_limit")
"""The keys of the info by which a step is judged."""

# Far more than wrappers skip, and few enough that an env with a long horizon stays small.
_MAX_KEPT = 10_000


class Taken(NamedTuple):
    """One step, with the team's part of its info."""

    time: int
    figures: Mapping[str, Any]
    before_reset: bool = False
    """Whether the env has been reset since this step, and has not been stepped again."""


class StepLog:
    """A single env's latest steps. `count` is the number of all that it has taken."""

    def __init__(self, rows: "Rows", horizon: int) -> None:
        self.count = 0
        self._count_at_reset = 0
        self._rows = rows
        # A call may run on into the next episode.
        self._latest: deque[tuple[int, bytes]] = deque(maxlen=min(2 * horizon, _MAX_KEPT))

    def record(self, time: int, team_result: Floats) -> None:
        """Keep the team's rows of a step's result, as bytes: the quickest copy, and one that no wrapper can change."""
        self._latest.append((time, team_result.tobytes()))
        self.count += 1

    def note_reset(self) -> None:
        self._count_at_reset = self.count

    def since(self, count: int) -> list[Taken]:
        """The steps that were taken after the first `count`."""
        kept = len(self._latest)
        if self.count - count > kept:
            raise InputError(f"a wrapper took {self.count - count:,} steps in one call; at most {kept:,} are measured")
        return [self._taken(number) for number in range(count, self.count)]

    def _taken(self, number: int) -> Taken:
        time, content = self._latest[number - self.count]
        result = np.frombuffer(content).copy()
        figures = {key: result[getattr(self._rows, key)] for key in (*FIGURES, "cumulative_use")}
        figures["reward"] = result.item(self._rows.reward)
        figures["cost"] = result.item(self._rows.cost)
        is_latest = number == self.count - 1
        return Taken(time, figures, before_reset=is_latest and self._count_at_reset == self.count)


def as_shown(steps: list[Taken], info: Mapping[str, Any]) -> list[Taken]:
    """The steps of one call, the last with the `info` that the wrappers gave it, since they may change the figures."""
    if not steps:
        return steps
    *hidden, last = steps
    if last.before_reset:
        info = info.get("final_info", info)
    if hidden or last.before_reset:
        for key in FIGURES:
            if not np.array_equal(info.get(key, ()), last.figures[key]):
                deed = f"skip steps ({len(steps)} in one call)" if hidden else "reset the env right after a step"
                raise InputError(f"the wrappers {deed} and also change {key} in the info, so it cannot be measured")
    return [*hidden, last._replace(figures=info)]
