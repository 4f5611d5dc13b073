"""What a plan or a controller promises about the limits."""

from dataclasses import KW_ONLY, dataclass
from enum import StrEnum

from mmdp_gym.checks import number, one_of
from mmdp_gym.errors import InputError


class Promise(StrEnum):
    """The kinds of guarantee, in the words of a row's `promise`."""

    NEVER = "no violation"
    ALPHA = "within alpha"
    NEW_DAYS = "within alpha on new days"
    OVER_TIME = "within alpha over time"
    AIM = "aims at alpha"
    MEAN = "mean use <= limit"


_WITHOUT_ALPHA = (Promise.NEVER, Promise.MEAN)


@dataclass(frozen=True)
class Guarantee:
    """What a plan or a controller promises about the limits. Whoever makes it states this, and `compare` checks it.

    A planner of your own passes one to its plan, as in `Plan(..., guarantee=Guarantee("within alpha", alpha=0.05))`.

    Attributes:
        promise: "no violation", "within alpha" and "mean use <= limit" hold inside the model. "within alpha on new
            days" is what `calibrate` proves, and "within alpha over time" what `plan_next_day` does. "aims at alpha"
            proves nothing.
        alpha: the cap on the probability of violation, for the promises that name one. Of several caps, the largest.
        joint: whether alpha is for any violation in an episode, rather than for each limit on its own.
        allowance: over time, any T days in a row have at most `alpha * T + allowance` with a violation.
        budget_left: over time, the risk budget. A violation takes 1, and each day adds alpha, up to the allowance.
        is_fallback: over time, whether this is the most careful plan. It runs while less than 1 is left, and when
            the latest days leave no room for a bolder one.
    """

    promise: Promise | str
    alpha: float | None = None
    joint: bool = False
    _: KW_ONLY
    allowance: float | None = None
    budget_left: float | None = None
    is_fallback: bool = False

    def __post_init__(self) -> None:
        vars(self)["promise"] = Promise(one_of("promise", self.promise, [str(promise) for promise in Promise]))
        vars(self)["joint"] = bool(self.joint)
        if self.promise in _WITHOUT_ALPHA:
            if self.alpha is not None:
                raise InputError(f"the promise '{self.promise}' takes no alpha")
        elif self.alpha is None:
            raise InputError(f"the promise '{self.promise}' needs an alpha")
        else:
            vars(self)["alpha"] = number("alpha", self.alpha, 0, 1)
        if self.promise == Promise.OVER_TIME:
            allowance = vars(self)["allowance"] = number("allowance", self.allowance, 0)
            vars(self)["budget_left"] = number("budget_left", self.budget_left, 0, allowance)
        elif self.allowance is not None or self.budget_left is not None or self.is_fallback:
            raise InputError(f"the promise '{self.promise}' has no allowance, risk budget or fallback")

    @property
    def bounds_risk_in_model(self) -> bool:
        """Whether it caps the risk by a proof that holds for the plan's own problem, and for no other day."""
        return self.promise in (Promise.NEVER, Promise.ALPHA)

    @property
    def covers_new_days(self) -> bool:
        """Whether it is about days that the plan was not made for."""
        return self.promise in (Promise.NEW_DAYS, Promise.OVER_TIME)

    def __str__(self) -> str:
        if self.promise == Promise.NEVER:
            return "no limit is ever violated"
        if self.alpha is None:
            return "each limit is kept on average"
        violation = "some limit is violated" if self.joint else "each limit is violated"
        share = f"at most {100 * self.alpha:.6g}%"
        if self.promise == Promise.NEW_DAYS:
            return f"{violation} on {share} of new days like the past ones"
        if self.promise == Promise.OVER_TIME:
            return (
                f"{violation} on {share} of days, plus {self.allowance:g}, in any run of days; "
                f"{self.budget_left:.6g} of that risk budget of {self.allowance:g} is left"
            )
        if self.promise == Promise.AIM:
            return f"the aim, without proof, is that {violation} in {share} of episodes"
        return f"{violation} in {share} of episodes"
