"""One agent's policy as a plain table."""

from collections.abc import Iterator

import numpy as np

from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.csv_writer import write_csv
from mmdp_gym.files.source import FilePath
from mmdp_gym.plans.plan import Plan

_HEADER = ("table", "weight", "step", "state", "action", "probability", "state_name", "action_name")


def export_policy(plan: Plan, agent: int, path: FilePath) -> None:
    """Write CSV from which a device can run the policy of agent number `agent` without this package.

    Before an episode the device draws one `table` by `weight`, independently of all other devices. In each step
    it draws by `probability` among that table's rows for the `step` and its `state`, and takes the row's `action`.
    """
    if whole_number("agent", agent, least=0) >= plan.problem.n_agents:
        raise InputError(f"cannot export agent {agent}: the plan's agents are 0 to {plan.problem.n_agents - 1}")
    write_csv(path, _HEADER, _rows(plan, agent))


def _rows(plan: Plan, agent: int) -> Iterator[tuple[object, ...]]:
    weights, tables = plan.policies.mixture(plan.policies.cohort_of[agent])
    model = plan.problem.types[plan.problem.type_of[agent]]
    state_names = model.state_names or [None] * model.n_states
    action_names = model.action_names or [None] * model.n_actions
    actions = np.arange(model.n_actions)
    for number, (weight, table) in enumerate(zip(weights[weights > 0].tolist(), tables[weights > 0], strict=True)):
        chosen = table.astype(np.float64) if plan.policies.randomised else (table[..., None] == actions) * 1.0
        # A device knows no masks, so it is given the action that the simulator runs in place of a forbidden one.
        is_fallback = actions == model.allowed.argmax(axis=-1)[..., None]
        chances = chosen * model.allowed + is_fallback * (chosen * ~model.allowed).sum(axis=-1, keepdims=True)
        for (step, state, action), chance in zip(
            np.argwhere(chances).tolist(), chances[chances != 0].tolist(), strict=True
        ):
            yield number, weight, step, state, action, chance, state_names[state], action_names[action]
