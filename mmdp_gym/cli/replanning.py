"""The options with which `plan` takes up an episode that is under way."""

from dataclasses import dataclass, replace
from typing import Annotated

from typer import Option

from mmdp_gym import files
from mmdp_gym.errors import InputError
from mmdp_gym.files.source import within
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan, with_note


@dataclass(frozen=True)
class Replan:
    step: Annotated[
        int | None, Option("--from-step", metavar="T", help="Replan the rest of the episode, from this step.")
    ] = None
    states: Annotated[
        str | None, Option(metavar="SHEET", help="The agents' states at that step: columns agent, state.")
    ] = None
    used: Annotated[
        list[str] | None, Option(metavar="RESOURCE=AMOUNT", help="What was used of a budget until then. Repeatable.")
    ] = None

    def __post_init__(self) -> None:
        if (self.step is None) != (self.states is None) or (self.used and self.step is None):
            raise InputError("a replan needs both --from-step and --states (--from-step 0 for the first step)")

    def apply(self, problem: Problem) -> Problem:
        """What remains of `problem`; all of it without these options."""
        if self.step is None or self.states is None:
            return problem
        step = problem.checked_step(self.step, "--from-step")
        used = self._amounts()
        with within("--used"):
            amounts = problem.checked_used(used)
        for resource in problem.resources:
            if step and resource.cumulative and resource.name not in used:
                raise InputError(f"say how much of the budget is gone, as in --used '{resource.name}=0'")
        return problem.remaining(step, files.read_states(self.states, problem), amounts)

    def mark(self, plan: Plan) -> Plan:
        """The plan for what remains, with the step at which it starts."""
        if not self.step:
            return plan
        return with_note(replace(plan, first_step=self.step), f"its step 0 is step {self.step} of the episode")

    def _amounts(self) -> dict[str, float]:
        amounts = {}
        for text in self.used or ():
            name, _, amount = (part.strip() for part in text.rpartition("="))
            if name in amounts:
                raise InputError(f"--used names {name!r} twice")
            try:
                amounts[name] = float(amount if name else "")
            except ValueError:
                raise InputError(f"--used takes RESOURCE=AMOUNT, such as diesel=12.5, not {text!r}") from None
        return amounts
