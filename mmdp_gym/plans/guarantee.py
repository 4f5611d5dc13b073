"""What a plan or a controller promises about the limits."""

from dataclasses import dataclass
from enum import StrEnum

from mmdp_gym.checks import number, one_of
from mmdp_gym.errors import InputError


class Promise(StrEnum):
    """The kinds of guarantee, in the words of a row's `promise`."""

    NEVER = "no violation"
    ALPHA = "within alpha"
    NEW_DAYS = "within alpha on new days"
    AIM = "aims at alpha"
    MEAN = "mean use <= limit"


_WITHOUT_ALPHA = (Promise.NEVER, Promise.MEAN)


@dataclass(frozen=True)
class Guarantee:
    """What a plan or a controller promises about the limits. Whoever makes it states this, and `compare` checks it.

    A planner of your own passes one to its plan, as in `Plan(..., guarantee=Guarantee("within alpha", alpha=0.05))`.

    Attributes:
        promise: "no violation", "within alpha" and "mean use <= limit" hold inside the model. "within alpha on new
            days" is what `calibrate` proves. "aims at alpha" proves nothing.
        alpha: the cap on the probability of violation, for the promises that name one. Of several caps, the largest.
        joint: whether alpha is for any violation in an episode, rather than for each limit on its own.
    """

    promise: Promise | str
    alpha: float | None = None
    joint: bool = False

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

    @property
    def bounds_risk_in_model(self) -> bool:
        """Whether it caps the risk by a proof that holds for the plan's own problem, and for no other day."""
        return self.promise in (Promise.NEVER, Promise.ALPHA)

    def __str__(self) -> str:
        if self.promise == Promise.NEVER:
            return "no limit is ever violated"
        if self.alpha is None:
            return "each limit is kept on average"
        violation = "any limit is violated" if self.joint else "each limit is violated"
        share = f"at most {100 * self.alpha:.6g}%"
        if self.promise == Promise.NEW_DAYS:
            return f"{violation} on {share} of new days like the past ones"
        if self.promise == Promise.AIM:
            return f"the aim, without proof, is that {violation} in {share} of episodes"
        return f"{violation} in {share} of episodes"
