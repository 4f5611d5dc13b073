"""What all planners share: a time limit, Ctrl-C, and the one verb `plan`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, is_dataclass, replace
from typing import ClassVar, Generic, cast

from typing_extensions import TypeVar

from mmdp_gym.checks import number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan, is_proven_on_past_days, with_note
from mmdp_gym.runtime.clock import Clock, stopping_on_interrupt
from mmdp_gym.runtime.status import Status

__all__ = ["Clock", "Planner"]

Result_co = TypeVar("Result_co", covariant=True, default=Plan)


class _NameOfClass:
    def __get__(self, instance: object, owner: type) -> str:
        return owner.__name__


@dataclass(frozen=True)
class Planner(ABC, Generic[Result_co]):
    """The base of every planner, yours included. A planner is a frozen dataclass of its settings.

    A subclass implements `_plan(problem, clock)`. A long loop polls `clock.stop`, and returns its best plan so far with
    that status. Fields named `alpha`, `joint`, `seed` and `steps` receive the command line's options of those names.
    The command line and sweeps know the class as `my_file.py:FlatRate` or `package.module:FlatRate`.

    `_plan` may also return anything else that `evaluate` takes, such as a trained model or a function. Such a planner
    sets `makes_plan` to False, and is measured by rollouts alone.

    To promise something about the limits, give the plan a `guarantee`.

    Example:
        ```python
        @dataclass(frozen=True)
        class FlatRate(Planner):
            price: float = 0.5

            def _plan(self, problem, clock):
                policies = Pricer(problem).policies_at(np.full(len(problem.limits), self.price))
                return Plan(policies, self.name, Status.CONVERGED)
        ```

    Args:
        time_limit: seconds after which `clock.stop` tells the planner to stop; None for no limit.

    Attributes:
        name: what its plans call it; by default the name of the class.
        description: one line, for `mmdp-gym list`.
        keeps_limits: whether its results keep to the limits in some stated sense.
        anytime: whether it goes on improving for as long as it may, so that a comparison should ration its time.
        makes_plan: whether its result is a `Plan`, which can be saved and has an exact risk.
        suggested_time_limit: the command line's default, for a search that would otherwise run for hours.
    """

    name: ClassVar[str] = _NameOfClass()  # type: ignore[assignment]
    description: ClassVar[str] = ""
    keeps_limits: ClassVar[bool] = False
    anytime: ClassVar[bool] = False
    makes_plan: ClassVar[bool] = True
    suggested_time_limit: ClassVar[float | None] = None

    time_limit: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            number("time_limit", self.time_limit, 0)

    def plan(self, problem: Problem) -> Result_co:
        """Plan for a problem. At the time limit, or on a first Ctrl-C, the best valid plan so far is returned.

        Args:
            problem: the agents, the horizon and the limits.

        Returns:
            The plan. Its `status` says why planning stopped, and `seconds` how long it took.

        Raises:
            InfeasibleError: if no plan of this planner's kind meets the limits.
            NoPlanError: if it had to stop before it had a valid plan.
            NotApplicableError: if it cannot handle this kind of problem.
        """
        if not isinstance(problem, Problem):
            raise InputError(f"plan takes a Problem, such as env.unwrapped.problem, not a {type(problem).__name__}")
        clock = Clock(self.time_limit)
        from mmdp_gym.planners.precompile import precompile  # it loads numba

        precompile([self.name])
        with stopping_on_interrupt(clock):
            result: object = self._plan(problem, clock)
        self._check_kind(result)
        if isinstance(result, Plan) and is_proven_on_past_days(result):
            count = len(result.problem.constraints.weights)
            reach = f"proven for these {count} days or scenarios only; for new days, use calibrate (plan --calibrate)"
            result = with_note(result, reach)
        if is_dataclass(result) and hasattr(result, "status") and hasattr(result, "seconds"):
            assert not isinstance(result, type)
            # Even if the planner was about to finish anyway: the status is how the caller learns of the Ctrl-C.
            status = Status.INTERRUPTED if clock.interrupted else result.status
            result = replace(result, seconds=clock.elapsed, status=status)
        elif clock.interrupted:
            raise KeyboardInterrupt
        return cast(Result_co, result)

    def plan_within(self, problem: Problem, clock: Clock) -> Result_co:
        """Plan as one step of another planner's work, which handles Ctrl-C and keeps the time.

        Args:
            problem: the agents, the horizon and the limits.
            clock: the other planner's, or one from its `within`. It takes the place of `time_limit`.

        Returns:
            What `_plan` returns.
        """
        return self._plan(problem, clock)

    def _check_kind(self, result: object) -> None:
        message = f"{type(self).__name__}._plan returned a {type(result).__name__}, not a Plan"
        if result is None:
            raise InputError(message)
        if self.makes_plan and not isinstance(result, Plan):
            raise InputError(f"{message}; for a model or a function, set makes_plan = False on the class")

    @abstractmethod
    def _plan(self, problem: Problem, clock: Clock) -> Result_co: ...
