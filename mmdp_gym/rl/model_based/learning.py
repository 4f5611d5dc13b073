"""One run of the model-based baseline: explore in rounds, then plan for alpha with a margin.

The first round acts at random. In each later one, most agents follow the best plan in expectation on the
estimate so far, which puts the data where a plan will go. The others seek what they have seldom seen.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import ColumnGeneration, Direct, Planner, Unconstrained
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.exact import exact_risk
from mmdp_gym.rl.model_based.estimate import AgentEstimate
from mmdp_gym.rl.model_based.exploration import Experience, Guide
from mmdp_gym.rl.model_based.margin import cautious_aim
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status

_Item = TypeVar("_Item")

_ROUNDS = 10
_CURIOUS_SHARE = 0.2
_ROUGH_PLANNER = ColumnGeneration(gap=1e-2)
# Resampled models for the margin, and the fewest that still show a spread when time is short.
_RESAMPLES = 40
_MIN_RESAMPLES = 4


class _Stopped(Exception):
    """The clock stopped a piece of work that is of no use unfinished."""


class Learning:
    """Holds the best that it has at every moment, so that the clock may stop it anywhere.

    Attributes:
        policies: for the estimated problem; None until there are any.
        aim: what they were planned for, in words.
        history: each plan's value on the estimate that it was made for.
    """

    def __init__(self, problem: Problem, days: Days | None, steps: int, seed: int, clock: Clock) -> None:
        self._rng = np.random.default_rng(seed)
        self._clock = clock
        self._experience = Experience(problem, steps // _ROUNDS, self._rng, days)
        self._batches = max(1, steps // self._experience.batch_steps)
        self._estimates: list[AgentEstimate] = []
        self._status = Status.ITERATION_LIMIT
        self.policies: Policies | None = None
        self.aim = ""
        self.history: list[Iteration] = []

    @property
    def steps(self) -> int:
        return self._experience.steps

    def run(self, direct: Direct) -> Status:
        with suppress(_Stopped):
            self._explore(self._share(1 / 2))
            self._plan_for_alpha(direct)
        return self._clock.stop or self._status

    def _explore(self, clock: Clock) -> None:
        guides: list[Guide] = []
        rounds = np.array_split(np.arange(self._batches), min(_ROUNDS, self._batches))
        for number, batches in enumerate(rounds):
            if number:
                guides = self._guides(clock.within(clock.remaining / (len(rounds) - number)))
            for batch in self._until_stopped(batches):
                self._experience.play(guides, self._clock)
                progress.report(f"{self.steps:,} steps", (batch + 1) / self._batches)
                if clock.stop:
                    break
            self._estimates = list(self._until_stopped(self._experience.estimates()))
            if clock.stop:
                self._status = Status.TIME_LIMIT
                return

    def _guides(self, clock: Clock) -> list[Guide]:
        curious = Unconstrained().plan_within(self._team(AgentEstimate.curious), clock)
        guides = [Guide(curious.policies, _CURIOUS_SHARE)]
        with suppress(InfeasibleError, NoPlanError):  # the way within the limits may not have been found yet
            plan = self._inner_plan(_ROUGH_PLANNER, self._team(AgentEstimate.model), clock)
            self._keep(plan, "it keeps the limits of its estimate only in expectation, and ignores alpha")
            guides.append(Guide(plan.policies, 1 - _CURIOUS_SHARE))
        return guides

    def _plan_for_alpha(self, direct: Direct) -> None:
        """A first plan at alpha shows how uncertain such a plan's risk is. The final plan allows for that."""
        assert isinstance(direct.alpha, float)
        estimated = self._team(AgentEstimate.model)
        try:
            pilot = self._inner_plan(direct, estimated, self._share(1 / 3))
        except (InfeasibleError, NoPlanError) as error:
            if self._status is Status.TIME_LIMIT and self.policies is not None:
                return
            raise NoPlanError(
                f"no plan was found on the model learned in {self.steps:,} agent steps, which may be too few: {error}"
            ) from None
        risk = _risk(pilot, estimated)
        self._keep(pilot, f"on its estimate that is {risk:.3g}, with no margin for error", risk)

        resampled_risks = self._resampled_risks(pilot, self._share(1 / 3))
        aim = cautious_aim(direct.alpha, risk, resampled_risks)
        if aim is None:
            self.aim = f"on its estimate that is {risk:.3g}, and within {direct.alpha:g} on resampled ones"
            return
        with suppress(InfeasibleError, NoPlanError):
            final = self._inner_plan(replace(direct, alpha=aim), estimated, self._share(1))
            words = f"it aims at {aim:.3g} on its estimate, to leave a margin below {direct.alpha:g}"
            self._keep(final, words, _risk(final, estimated))

    def _resampled_risks(self, plan: Plan, clock: Clock) -> list[float]:
        risks: list[float] = []
        while len(risks) < (_MIN_RESAMPLES if clock.stop else _RESAMPLES):
            risks.append(_risk(plan, self._team(lambda estimate: estimate.resampled(self._rng))))
        return risks

    def _inner_plan(self, planner: Planner, problem: Problem, clock: Clock) -> Plan:
        try:
            with progress.listening(None):
                plan = planner.plan_within(problem, clock)
        except (NoPlanError, KeyboardInterrupt):
            if self._clock.stop:
                raise _Stopped from None
            if clock.stop:
                self._status = Status.TIME_LIMIT
            raise
        if plan.status is Status.TIME_LIMIT:
            self._status = plan.status
        return plan

    def _keep(self, plan: Plan, aim: str, risk: float = np.nan) -> None:
        self.policies = plan.policies
        self.aim = aim
        self._clock.record(self.history, plan.expected_value, risk=risk)

    def _team(self, model_of: Callable[[AgentEstimate], AgentModel]) -> Problem:
        return self._experience.team_of(list(map(model_of, self._until_stopped(self._estimates))))

    def _share(self, fraction: float) -> Clock:
        return self._clock.within(fraction * self._clock.remaining)

    def _until_stopped(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            if self._clock.stop:
                raise _Stopped
            yield item


def _risk(plan: Plan, problem: Problem) -> float:
    """In the sense of the plan's own alpha."""
    risk = exact_risk(plan, problem)
    return risk.any_violation_bound if plan.joint else float(risk.probability.max())
