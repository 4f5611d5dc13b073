"""The totals of a budget that an agent tells apart, and the words for them in its states' names.

The names are all that marks a problem with own spending, so that files and pickles need nothing new.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.resources import ROUNDING, Resource

_ROUNDED, _BEYOND = "up to ", "over "


class Levels(NamedTuple):
    """Of one budget, for one type of agent.

    Attributes:
        resource: the budget's position among the resources.
        labels: one for each level, in rising order, such as "3", "up to 2.5" or, as the last, "over 40".
    """

    resource: int
    labels: tuple[str, ...]

    @classmethod
    def of(cls, resource: int, amounts: Sequence[Floats], most_levels: int, useful: float, wanted: float) -> "Levels":
        """The lowest totals that can be reached if they go far enough, and otherwise even steps.

        Args:
            resource: the budget's position.
            amounts: for each step, what the agent can spend.
            most_levels: at least 2.
            useful: any total above this breaks the budget for certain.
            wanted: totals up to this should be told apart.
        """
        lowest = sum(min(step.min(), 0.0) for step in amounts)
        highest = sum(max(step.max(), 0.0) for step in amounts)
        totals, is_complete = _lowest_totals(amounts, most_levels - 1, useful)
        wanted = min(wanted, useful, highest)
        if is_complete or (lowest == 0 and totals[-1] >= wanted):
            labels = [_text(total) for total in totals]
        else:
            totals = _even_steps(max(lowest, -wanted), wanted, most_levels - 1)
            labels = [_ROUNDED + _text(total) for total in totals]
        if highest > totals[-1] + _tolerance(totals):
            labels.append(_BEYOND + _text(totals[-1]))
        return cls(resource, tuple(labels))

    @property
    def totals(self) -> Floats:
        """The most that each level stands for."""
        return np.array(
            [math.inf if label.startswith(_BEYOND) else float(label.removeprefix(_ROUNDED)) for label in self.labels]
        )

    def level_of(self, spent: Floats) -> Ints:
        """Rounded up."""
        totals = self.totals
        levels: Ints = totals.searchsorted(spent - _tolerance(totals))
        return np.minimum(levels, len(totals) - 1)


def names_with_spending(names: Sequence[str], levels: Levels, budget: str) -> list[str]:
    """A name for each level and each of the states, with the states varying fastest."""
    return [f"{name} ({budget}: spent {label})" for label in levels.labels for name in names]


def levels_in_names(names: Sequence[str] | None, resources: Sequence[Resource]) -> list[Levels]:
    """What `names_with_spending` has added, in the order of the resources. Empty for any other names."""
    found: list[Levels] = []
    for j, resource in reversed(list(enumerate(resources))):
        words = f"(?:{_ROUNDED}|{_BEYOND})?"
        pattern = re.compile(rf"(.*) \({re.escape(resource.name)}: spent ({words}-?\d+(?:\.\d+)?(?:e[+-]\d+)?)\)", re.S)
        if not names or not pattern.fullmatch(names[0]):
            continue
        matches = list(filter(None, map(pattern.fullmatch, names)))
        levels = Levels(j, tuple(dict.fromkeys(match[2] for match in matches)))
        plain = [match[1] for match in matches[: len(names) // len(levels.labels)]]
        if names_with_spending(plain, levels, resource.name) != list(names) or (np.diff(levels.totals) <= 0).any():
            return []
        found.insert(0, levels)
        names = plain
    return found


def _lowest_totals(amounts: Sequence[Floats], count: int, useful: float) -> tuple[Floats, bool]:
    """Up to `count` totals that some first steps add up to, and whether there is no other that is `useful`."""
    now = totals = np.zeros(1)
    is_complete = True
    for step in amounts:
        reached = np.add.outer(now, step).ravel()
        now = _distinct(reached[reached <= useful])[: count + 1]
        totals = _distinct(np.concatenate([totals, now]))
        is_complete &= len(totals) <= count
        totals = totals[:count]
    return np.where(np.abs(totals) <= _tolerance(totals), 0.0, totals), is_complete


def _even_steps(low: float, high: float, count: int) -> Floats:
    """At most `count` multiples of a unit with two digits, with 0 among them."""
    if count == 1 or high <= low:
        return np.zeros(1)
    unit = (high - low) / (count - 1)
    digit = 10.0 ** (math.floor(math.log10(unit)) - 1)
    unit = math.ceil(unit / digit - ROUNDING) * digit
    return unit * (np.arange(count, dtype=np.float64) - math.floor(-low / unit))


def _distinct(totals: Floats) -> Floats:
    """In order, without those that differ only by the order of a sum."""
    totals = np.sort(totals)
    return totals[np.diff(totals, prepend=-np.inf) > _tolerance(totals)]


def _tolerance(totals: Floats) -> float:
    return ROUNDING / 10 * float(np.abs(totals[np.isfinite(totals)]).max(initial=0.0))


def _text(total: float) -> str:
    return f"{total:.12g}"
