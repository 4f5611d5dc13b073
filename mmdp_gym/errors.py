"""The errors that the package raises on purpose. Each has a one-line message that names the cause."""


class MMDPGymError(Exception):
    """Base of the errors below."""


class InputError(MMDPGymError, ValueError):
    """A model, option or file is not valid."""


class NotApplicableError(InputError):
    """This planner cannot handle this problem; the message names one that can."""


class InfeasibleError(MMDPGymError):
    """The limits cannot be met in the sense that the planner promises."""


class NoPlanError(MMDPGymError):
    """Planning stopped, at its time limit or on a solver failure, before it had any valid plan."""


class MissingExtraError(MMDPGymError, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def of(cls, extra: str, feature: str) -> "MissingExtraError":
        """The error which says that `feature` needs that `extra`, and how to install it."""
        return cls(f'{feature} needs the {extra} extra: in the mmdp-gym checkout, run pip install ".[{extra}]"')
