"""Compiling the kernels ahead, so that it counts neither against a time limit nor in a reported time."""

import inspect
import itertools
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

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

_warm: set[tuple[object, ...]] = set()


class _Exercised(Exception):
    pass


def warm_up(planner: "Planner[Any]", cumulative: Iterable[bool]) -> None:
    """Plan and measure a tiny problem, once per process, for each kind of limit: `cumulative` or per step."""
    stand_in = _stand_in(planner)
    for adds_up in set(cumulative):
        key = type(stand_in), type(getattr(stand_in, "inner", None)), adds_up
        if key not in _warm:
            progress.report("compiling (slow only the first time)")
            # A setting such as an alpha per constraint fits only the real problem.
            with suppress(InputError):
                _exercise(stand_in, Budget("unit", 4) if adds_up else Instantaneous("unit", 4))
                _fill_cache(stand_in, adds_up)
            _warm.add(key)


def _fill_cache(planner: "Planner[Any]", adds_up: bool) -> None:
    """Compile the kernels that only a longer search reaches. Once they are on disk, loading them takes no time."""
    from mmdp_gym.envs import make_problem
    from mmdp_gym.kernels.compile import is_missing_from_cache
    from mmdp_gym.planners import LDDGAPS, Arbiter, ColumnGeneration, Direct
    from mmdp_gym.planners.chance.direct import responses
    from mmdp_gym.planners.lp import proximal
    from mmdp_gym.planners.preallocation import grants
    from mmdp_gym.runtime.clock import Clock

    searches: list[tuple[Planner[Any], Problem]] = []
    uses_columns = isinstance(getattr(planner, "inner", planner), ColumnGeneration | Direct | Arbiter)
    if uses_columns and is_missing_from_cache(proximal._ascend):
        searches.append((ColumnGeneration(), make_problem("tcl")))
    if isinstance(planner, Direct) and is_missing_from_cache(responses.respond_each):
        searches.append((Direct(restarts=0), make_problem("tcl", n_agents=3, horizon=4, limits=[1, 1, 2, 1])))
    with progress.listening(None):
        for searcher, problem in searches:
            searcher._plan(problem, Clock())
    if isinstance(planner, Direct) and is_missing_from_cache(grants.request):
        warm_up(LDDGAPS(), [adds_up])


def _stand_in(planner: "Planner[Any]") -> "Planner[Any]":
    """What to run for a planner's kernels. Never a learner or a user's code, which may take any time on any problem."""
    from mmdp_gym.planners import LDDGAPS, MILP, Unconstrained

    if isinstance(planner, MILP):  # the same kernels, without starting HiGHS's process
        return LDDGAPS()
    for ancestor in type(planner).__mro__:
        if ancestor.__module__.startswith("mmdp_gym.planners.") and not inspect.isabstract(ancestor):
            return planner if ancestor is type(planner) else ancestor()
    return Unconstrained()


@contextmanager
def compiling_alongside(entrants: Iterable[object]) -> Iterator[None]:
    """On a first run, let a second core fill the cache with the preallocation kernels: half of all compiling."""
    from mmdp_gym.kernels.compile import is_missing_from_cache, thread_count
    from mmdp_gym.planners import LDDGAPS, MILP, Direct
    from mmdp_gym.planners.preallocation.grants import request

    needed = any(isinstance(entrant, Direct | MILP | LDDGAPS) for entrant in entrants)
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


def _exercise(planner: "Planner[Any]", resource: Resource) -> None:
    """Two agents whose needs do not pack into the limit, so that no planner gets by with a shortcut."""
    from mmdp_gym.runtime.clock import Clock

    agent = AgentModel([[[0.5, 0.5]] * 3] * 2, [[0, -1, -1], [0, 4, 7]], [[0, 2, 3]] * 2, initial_state=[0.25, 0.75])
    problem, reports = Problem([agent] * 2, 1, [resource]), itertools.count()

    def stop_in_time(message: str, fraction: float | None) -> None:
        if next(reports) == _ENOUGH_ITERATIONS:
            raise _Exercised

    with suppress(_Exercised), progress.listening(stop_in_time):
        result = planner._plan(problem, Clock())  # not `plan`, which would take a Ctrl-C for itself
        if not planner.makes_plan:
            evaluate(result, problem, episodes=1)
    plan = Plan(Policies.uniform(problem), "random", Status.CONVERGED)
    with progress.listening(None):
        exact_risk(plan)
        evaluate(plan, episodes=1)
