"""Compiling the kernels ahead, so that it counts neither against a time limit nor in a reported time."""

import itertools
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from mmdp_gym.errors import InputError
from mmdp_gym.experiments.evaluation import evaluate
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.exact import exact_risk
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.processes import Child, ChildDiedError
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from mmdp_gym.planners.base import Planner

# By then a planner has called its kernels. A time limit would not do, because compiling would use it up.
_ENOUGH_ITERATIONS = 25
_USE_GRANT_KERNELS = {"direct", "milp", "ldd-gaps"}

_warm: set[tuple[object, ...]] = set()


class _Exercised(Exception):
    pass


def warm_up(planner: "Planner", budgets: Iterable[bool]) -> None:
    """Plan and measure a tiny problem for each kind of limit in `budgets`, once per process."""
    from mmdp_gym.planners import LDDGAPS, MILP

    if hasattr(planner, "steps"):  # a learner would spend its whole training budget on it
        return
    if isinstance(planner, MILP):  # the same kernels, without starting HiGHS's process
        planner = LDDGAPS()
    for budget in set(budgets):
        key = planner.name, type(getattr(planner, "inner", None)), budget
        if key not in _warm:
            progress.report("compiling (slow only the first time)")
            # A setting such as an alpha per constraint fits only the real problem.
            with suppress(InputError):
                _exercise(planner, Budget("unit", 4) if budget else Instantaneous("unit", 4))
            _warm.add(key)


@contextmanager
def compiling_alongside(planners: Iterable["Planner"]) -> Iterator[None]:
    """On a first run, let a second core fill the cache with the preallocation kernels: half of all compiling."""
    from mmdp_gym.kernels.compile import is_missing_from_cache, thread_count
    from mmdp_gym.kernels.grants import request
    from mmdp_gym.planners import LDDGAPS

    needed = any(planner.name in _USE_GRANT_KERNELS for planner in planners)
    if not (needed and thread_count() > 1 and is_missing_from_cache(request)):
        yield
        return

    def compile_in(child: Child) -> None:
        with suppress(ChildDiedError):  # whatever it did not get to is compiled here instead
            child.call(partial(warm_up, LDDGAPS(), [False]), None)

    with closing(Child(threads=1)) as child:
        waiter = threading.Thread(target=compile_in, args=[child], daemon=True)
        waiter.start()
        try:
            yield
        finally:
            child.kill()
            waiter.join()


def _exercise(planner: "Planner", resource: Resource) -> None:
    """Two agents whose needs do not pack into the limit, so that no planner gets by with a shortcut."""
    from mmdp_gym.runtime.clock import Clock

    agent = AgentModel([[[0.5, 0.5]] * 3] * 2, [[0, -1, -1], [0, 4, 7]], [[0, 2, 3]] * 2, initial_state=[0.25, 0.75])
    problem, reports = Problem([agent] * 2, 1, [resource]), itertools.count()

    def stop_in_time(message: str, fraction: float | None) -> None:
        if next(reports) == _ENOUGH_ITERATIONS:
            raise _Exercised

    with suppress(_Exercised), progress.listening(stop_in_time):
        planner._plan(problem, Clock())  # not `plan`, which would take a Ctrl-C for itself
    plan = Plan(Policies.uniform(problem), "random", Status.CONVERGED)
    with progress.listening(None):
        exact_risk(plan)
        evaluate(plan, episodes=1)
