"""Superseded by `mmdp_gym.planners.precompile`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


def warm_up(planner: Any, cumulative: Iterable[bool]) -> None:
    from mmdp_gym.planners.precompile import precompile

    precompile([planner.name])


@contextmanager
def compiling_alongside(entrants: Iterable[object]) -> Iterator[None]:
    from mmdp_gym.planners import Planner
    from mmdp_gym.planners.precompile import MEASURING, precompile

    if names := [entrant.name for entrant in entrants if isinstance(entrant, Planner)]:
        precompile([*names, MEASURING])
    yield
