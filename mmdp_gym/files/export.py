"""Policies as plain tables, which a device can run without this package."""

import os
import re
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files import atomic, sizes
from mmdp_gym.files.agent_names import AgentFinder
from mmdp_gym.files.csv_writer import csv_lines, write_csv
from mmdp_gym.files.source import FilePath, as_path, within
from mmdp_gym.model.fallback import executed_chances
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime import progress

_HEADER = ("table", "weight", "step", "state", "action", "probability", "state_name", "action_name")
_REMEMBERED_COHORTS = 16
_MAX_NAME_LENGTH = 40


def export_policy(plan: Plan, agent: int | str, path: FilePath, *, first_step: int = 0) -> None:
    """Write one agent's policy as CSV.

    Before an episode the device draws one `table` by `weight`, independently of all other devices. In each step
    it draws by `probability` among that table's rows for the `step` and its `state`, and takes the row's `action`.

    Args:
        plan: holds the policy.
        agent: its number from 0, or a name that no other agent has.
        path: the file to write.
        first_step: what to call the plan's first step. After a replan, give the step from which it was made.
    """
    first_step = whole_number("first_step", first_step, least=0)
    n_agents = plan.problem.n_agents
    if isinstance(agent, str):
        agent = AgentFinder(plan.problem).only(agent)
    if whole_number("agent", agent, least=0) >= n_agents:
        raise InputError(f"cannot export agent {agent}: the plan's agents are 0 to {n_agents - 1}")
    write_csv(path, _HEADER, _rows(plan, int(plan.policies.cohort_of[agent]), first_step))


def export_policies(plan: Plan, path: FilePath, *, first_step: int = 0) -> None:
    """Write every agent's policy, each as `export_policy` does.

    Agents that share a mixture each get all its tables, since the plan's risk holds only if each draws its own.
    After an error or Ctrl-C, `path` holds all of the old plan or all of the new.

    Args:
        plan: holds the policies.
        path: a name that ends in `.csv` gives one table, whose first columns are `agent` and `agent_name`. Any other
            is a folder, which gets a file for each agent, such as `007-van.csv`. It must hold no other agent's file.
        first_step: what to call the plan's first step. After a replan, give the step from which it was made.
    """
    target = as_path(path)
    problem = plan.problem
    first_step = whole_number("first_step", first_step, least=0)
    tables = np.diff(plan.policies.first)[plan.policies.cohort_of]
    with within(f"cannot write {path}"):
        sizes.check_size("rows in an export", problem.horizon * int(tables @ problem.type_shapes[problem.type_of, 0]))
    names = [problem.roster.names[index] for index in problem.type_of.tolist()]
    if is_one_table(target):
        with atomic.writing(target) as file:
            file.writelines(csv_lines([("agent", "agent_name", *_HEADER)]))
            for agent, lines in enumerate(_lines_of_each_agent(plan, first_step)):
                (label,) = csv_lines([(agent, names[agent], None)])
                label = label.rstrip(b"\r\n")
                file.write(label + label.join(lines))
        return
    with within(f"cannot write {path}"):
        sizes.check_size("files in an export", problem.n_agents)
        files = list(map(partial(_file_name, digits=len(str(len(names) - 1))), range(len(names)), names))
        _prepare_folder(target, set(files))
    contents = (b"".join([*csv_lines([_HEADER]), *lines]) for lines in _lines_of_each_agent(plan, first_step))
    atomic.write_together(target, zip(files, contents, strict=True))


def is_one_table(path: FilePath) -> bool:
    """Whether `export_policies` takes this path for a file, and not for a folder."""
    return Path(path).suffix.lower() == ".csv" or (os.path.exists(path) and not os.path.isdir(path))


def _file_name(agent: int, name: str | None, digits: int) -> str:
    words = re.findall(r"\w+", (name or "")[:_MAX_NAME_LENGTH])
    return "-".join([f"{agent:0{digits}}", *words]) + ".csv"


def _prepare_folder(folder: Path, files: set[str]) -> None:
    """A policy that is left over from another plan could end up on a device."""
    try:
        folder.mkdir(exist_ok=True)
        others = [name for name in os.listdir(folder) if re.fullmatch(r"\d+(-.*)?\.csv", name) and name not in files]
    except OSError as error:
        raise InputError(error.strerror) from None
    if others:
        raise InputError(
            f"it holds {min(others)}, which is of no agent in this plan; remove that, or name a new folder"
        )


def _lines_of_each_agent(plan: Plan, first_step: int) -> Iterator[list[bytes]]:
    @lru_cache(_REMEMBERED_COHORTS)
    def lines(cohort: int) -> list[bytes]:
        return list(csv_lines(_rows(plan, cohort, first_step)))

    for agent, cohort in enumerate(plan.policies.cohort_of.tolist()):
        progress.report("writing policies", agent / plan.problem.n_agents)
        yield lines(cohort)


def _rows(plan: Plan, cohort: int, first_step: int) -> Iterator[tuple[object, ...]]:
    weights, tables = plan.policies.mixture(cohort)
    model = plan.problem.types[plan.policies.cohort_types[cohort]]
    state_names = model.state_names or [None] * model.n_states
    action_names = model.action_names or [None] * model.n_actions
    actions = np.arange(model.n_actions)
    for number, (weight, table) in enumerate(zip(weights[weights > 0].tolist(), tables[weights > 0], strict=True)):
        chosen = table.astype(np.float64) if plan.policies.randomised else (table[..., None] == actions) * 1.0
        # A device knows no masks, so it is given the action that the simulator runs in place of a forbidden one.
        chances = executed_chances(chosen, model.allowed)
        for (step, state, action), chance in zip(
            np.argwhere(chances).tolist(), chances[chances != 0].tolist(), strict=True
        ):
            yield number, weight, first_step + step, state, action, chance, state_names[state], action_names[action]
