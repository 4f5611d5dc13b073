"""Refusing, before any long work, a plan that could not be saved."""

from dataclasses import replace
from typing import TYPE_CHECKING

from mmdp_gym.errors import InputError
from mmdp_gym.files import sizes
from mmdp_gym.files.formats import check_plan_fits
from mmdp_gym.files.source import within
from mmdp_gym.model.problem import Problem

if TYPE_CHECKING:
    from mmdp_gym.envs.domain import Domain

_SAMPLE_AGENTS = 16
_QUICK_TO_BUILD = 1000  # agents
_ADVICE = "`mmdp-gym compare` needs no file"


def check_domain_can_be_saved(domain: "Domain") -> None:
    """Without building the whole team, which can take minutes."""
    from mmdp_gym.envs import DOMAINS

    agents = f"--agents {domain.n_agents}"
    steps = f"--horizon {domain.horizon}"
    with within(f"{agents}: the plan could not be saved ({_ADVICE})"):
        sizes.check_size("agents", domain.n_agents)
    with within(f"{steps}: the plan could not be saved ({_ADVICE})"):
        sizes.check_size("steps", domain.horizon)
    # Of a user's domain, a few agents say nothing about the rest.
    if type(domain) not in DOMAINS.values() or domain.n_agents <= _QUICK_TO_BUILD:
        return
    try:
        sample = replace(domain, n_agents=_SAMPLE_AGENTS).build()
    except InputError:  # its other parameters need a larger team
        return
    entries = sizes.table_entries(sample.roster.tables)
    if len(entries) >= _SAMPLE_AGENTS:  # no two are alike, so each further agent brings tables of its own
        with within(f"{agents} with {steps}: the plan could not be saved ({_ADVICE})"):
            sizes.check_size("table entries", domain.n_agents * int(entries.min()))
            sizes.check_size("bytes unpacked", domain.n_agents * domain.horizon * int(sample.type_shapes[:, 0].min()))


def check_problem_can_be_saved(problem: Problem, *, is_domain: bool) -> None:
    options = f"--agents {problem.n_agents} with --horizon {problem.horizon}" if is_domain else "--output"
    with within(f"{options}: the plan could not be saved ({_ADVICE})"):
        check_plan_fits(problem)
