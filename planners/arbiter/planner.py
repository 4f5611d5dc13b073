"""Arbiter: a central controller that ranks the agents by what using gains them.

The LP with the limits in expectation gives a price for each constraint. With `V` an agent's value at those prices,

    worth_t(s, a) = reward_t(s, a) + E[V_{t+1}(next state)] - price of the budgets . use_t(s, a)

so use in later steps is paid for, and use now is rationed instead. Each step is then a knapsack: one action for each
agent, the most worth in all, within what is left of the limits. Every agent starts on its thriftiest action, and
better ones are granted in the order of their gain per unit of use, as long as they fit.
"""

from dataclasses import dataclass

from mmdp_gym.arrays import first_true
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.arbiter.controller import Controller
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Status


@dataclass(frozen=True)
class Arbiter(Planner[Controller]):
    """A central controller that sees all states, and in each step serves the agents that gain most.

    It never violates a limit that the agents can keep by abstaining, and of an uncertain limit it keeps the lowest.
    The agents must communicate in every step, so `plan` returns a `Controller`, and no `Plan`.

    Example:
        ```python
        controller = Arbiter().plan(problem)
        report = mmdp_gym.evaluate(controller)
        action = controller(observation)
        ```

    Args:
        time_limit: seconds for the search for prices, after which it makes do with the best so far.
    """

    name = "arbiter"
    description = "No violation where agents can abstain; central, serves those who gain most"
    keeps_limits = True
    makes_plan = False

    def _plan(self, problem: Problem, clock: Clock) -> Controller:
        from mmdp_gym.planners.arbiter.tuning import tuned_rule  # loads numba

        rule = tuned_rule(problem, clock)
        status = clock.stop or Status.CONVERGED
        if not rule.may_exceed.any():
            return Controller(problem, self.name, status, rule, guarantee=Guarantee(Promise.NEVER))
        (at,) = first_true(rule.may_exceed)
        others = int(rule.may_exceed.sum()) - 1
        more = f" and {others} more" if others else ""
        note = (
            f"it may exceed the limit of {problem.constraints.lowest[at]:.10g} on {problem.constraint_names[at]}"
            f"{more}, since the agents' least use there can reach {rule.unavoidable_use[at]:.10g}"
        )
        return Controller(problem, self.name, status, rule, note=note)
