"""The evidence behind a calibrated plan."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` proved about a plan, and on what. The plan's `alpha` is the risk that was proven.

    Attributes:
        days: the number of held-out days, which played no part in making the plan.
        overloads: the plan's mean chance of any violation on those days.
        model_risk: the chance of any violation that the model alone claimed for the plan.
        margin: how the plan was made more careful than the model asked for, in words.
        confidence: if set, the plan's own risk on new days is within alpha with this confidence. If None, the risk is
            within alpha on average over the held-out days that one might have had.
    """

    days: int
    overloads: float
    model_risk: float
    margin: str
    confidence: float | None = None

    def __str__(self) -> str:
        sure = f" with confidence {self.confidence:g}" if self.confidence else ""
        return (
            f"alpha holds{sure} for a new day like the {self.days} held-out ones, on {self.overloads:.1%} of which a "
            f"limit was violated (the model alone claims {self.model_risk:.2g}); margin: {self.margin}"
        )
