"""Up to release 0.3, a plan's name and note stood for fields that it lacked. Only files and pickles are read so."""

import re

from mmdp_gym.plans.guarantee import Guarantee, Promise


def guarantee_by_name(planner: str) -> Guarantee | None:
    """For a plan with neither an alpha nor a preallocation."""
    return Guarantee(Promise.MEAN) if planner in ("cg", "cmdp") else None


def first_step_in_note(note: str) -> int:
    """The step of the episode from which `mmdp-gym plan` made the plan."""
    found = re.search(r"its step 0 is step (\d+) of the episode", note)
    return int(found[1]) if found else 0
