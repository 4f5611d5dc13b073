"""An AgentModel from a user's table of logged steps."""

import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats, Ints, first_true
from mmdp_gym.checks import one_of, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.source import within
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.rl.model_based.log_episodes import AUTORESET_MODES, Moves, count_envs, endings, reset_rows
from mmdp_gym.rl.model_based.log_table import Entries, LogTable, Numbering

if TYPE_CHECKING:
    from gymnasium.vector import AutoresetMode

# The tables are dense over (step, state, action) while they are estimated, at about 100 bytes an entry.
_MAX_ENTRIES = 50_000_000


def estimate_agent(
    log: object,
    *,
    use: str | Sequence[str] = "use",
    states: int | Sequence[str | float] | None = None,
    actions: int | Sequence[str | float] | None = None,
    horizon: int | None = None,
    initial_state: int | str | ArrayLike | None = None,
    terminal_states: Iterable[int | str] = (),
    autoreset_mode: "AutoresetMode | str | None" = None,
    name: str | None = None,
) -> AgentModel:
    """Estimate a model from the logged steps of one agent, or of several that are alike.

    Transitions are frequencies, and rewards and use are means. Each is pooled over the steps, except for the (state,
    action) pairs whose data show that it depends on the step. What was not seen is filled in thus:

    - A pair that was never seen is forbidden.
    - At a step without data, a mask, reward or use is that of the nearest step, and transitions are the pooled ones.
    - A state that was never left keeps the agent, with the lowest reward and the highest unavoidable use of any state.

    Nothing is earned or used after a step that is `terminated`. If its next state also occurs in running episodes, as
    with automatic resets, it leads to one more state, added after the others.

    The rows of several envs or agents may take turns. Under Gymnasium's default autoreset, the row after an episode's
    end is a reset and no move, so it is left out.

    Args:
        log: a pandas, Polars or Arrow table, a dict of arrays, or a file as for `files.read_limits`. It has a row for
            each step and the columns `state`, `action`, `next_state`, `reward` and `use`. States and actions are
            numbers from 0, names or categories. Optional are `step`, counted from 0 or 1 in each episode; `terminated`
            and `truncated`; and `allowed`, the state's mask with a boolean for each action. Without `allowed`, an
            action that was seen in a state is allowed there at every step. Other columns are ignored.
        use: the column of use, which holds a number or one for each resource; or a column for each resource.
        states: their number, or their names in order, which may be numbers. By default the highest number in the log
            sets it, ordered categories keep their order, and other names are sorted.
        actions: likewise. Negative numbers are names.
        horizon: the number of steps; by default the highest `step` sets it. Steps below a given horizon count from 0.
        initial_state: a state or a distribution; by default that of the rows of step 0.
        terminal_states: states that end an episode. They keep the agent, with no reward and no use.
        autoreset_mode: that of the vector env which made the log: "NextStep", "SameStep" or "Disabled". It is needed
            only where the rows do not show it.
        name: of the agent.

    Returns:
        The model. It carries no margin for the error of the estimate.

    Raises:
        InputError: names the column and the place at fault: a file's line, or a table's row counted from 0.

    Warns:
        UserWarning: if a state was entered but never left, if use varies in a way that a model cannot hold, if the
            steps could count from 0 or from 1, or if a name looks like a missing value or another name's misspelling.
    """
    use = [use] if isinstance(use, str) else use
    if not isinstance(use, Sequence) or not use:
        raise InputError(f"use must name a column, or list one for each resource, not {use!r}")
    mode = None
    if autoreset_mode is not None:
        mode = one_of("autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode), AUTORESET_MODES)
    table = LogTable(log, use)
    with within(log) if isinstance(log, str | PathLike) else nullcontext():
        logged = _LoggedSteps(table, states, actions, horizon, mode)
        logged.mark_endings(terminal_states)
        model = logged.model(use, initial_state, name)
    for doubt in logged.doubts:
        warnings.warn(doubt, stacklevel=2)
    return model


class _LoggedSteps:
    """A log's moves by number, env after env and without resets. It collects `doubts` for the user."""

    def __init__(
        self,
        table: LogTable,
        states: int | Sequence[str | float] | None,
        actions: int | Sequence[str | float] | None,
        horizon: int | None,
        autoreset_mode: str | None,
    ) -> None:
        self._table = table
        columns = table.column("state"), table.column("next_state")
        self._states = Numbering(
            "state", table.categories("state", "next_state") if states is None else states, *columns
        )
        state, next_state = map(self._states.numbers, columns)
        self._states.close()
        moves = Moves(state, next_state, table.amounts("reward"), table.flags("terminated"), table.flags("truncated"))
        steps_of_resets = self._separate_episodes(moves, autoreset_mode)

        self._allowed = table.masks()
        actions = table.categories("action") if actions is None else actions
        least = 0 if self._allowed is None else self._allowed.shape[1]
        self._actions = Numbering("action", actions, table.column("action"), least=least)
        self._action = self._actions.numbers(table.column("action"))
        self.doubts = self._states.doubts + self._actions.doubts
        self._step, self._horizon = self._numbered_steps(horizon, steps_of_resets)

    def _separate_episodes(self, moves: Moves, autoreset_mode: str | None) -> Ints:
        """Returns for each move how many steps its episode has counted for a reset: 0 or 1."""
        table = self._table
        n_envs = count_envs(moves) if moves.ends.any() else 1
        order = np.argsort(np.arange(len(table)) % n_envs, kind="stable")
        table.keep(order)
        moves = moves.take(order)
        is_first = order < n_envs
        step = table.amounts("step") if "step" in table.names else None
        is_reset = reset_rows(moves, is_first, step, autoreset_mode)
        is_start = is_first | np.roll(is_reset, 1) | np.roll(moves.ends, 1)

        steps_of_resets: Ints = np.zeros(len(table), np.int64)
        if step is not None and is_reset.any():
            # A count that starts again after an end gives the reset its first number, and the first move the next.
            restarts = np.diff(step, prepend=np.inf) <= 0
            counts_reset = (is_reset & (step == step[0]))[restarts]
            steps_of_resets[counts_reset[restarts.cumsum() - 1]] = 1

        kept = np.flatnonzero(~is_reset)
        table.keep(kept)
        self._moves = moves.take(kept)
        self._is_start: Bools = is_start[kept]
        self._is_env_start: Bools = is_first[kept]
        self._has_true_last_states = bool(is_reset.any()) or autoreset_mode in ("NextStep", "Disabled")
        return steps_of_resets[kept]

    def _numbered_steps(self, horizon: int | None, steps_of_resets: Ints) -> tuple[Ints, int]:
        """Each row's step, and the number of steps that the estimate has."""
        horizon = None if horizon is None else whole_number("horizon", horizon)
        if "step" not in self._table.names:
            return np.zeros(len(self._table), np.int64), 1
        column = self._table.column("step")
        step = column.indices("step", None) - steps_of_resets
        if step.min() == 1 and horizon is not None and step.max() < horizon:
            self.doubts.append(
                f"the steps run from 1 to {step.max()}, which fits a horizon of {horizon} if they count from 0, "
                "so they are read that way; if they count from 1, subtract 1"
            )
        elif step.min() == 1:
            step = step - 1
        step = column._replace(values=step).indices("step", horizon)
        return step, horizon or int(step.max()) + 1

    def mark_endings(self, terminal_states: Iterable[int | str]) -> None:
        """Lead every terminated move to a terminal state, which is added if the log has none for it."""
        listed = [terminal_states] if isinstance(terminal_states, str | Integral) else list(terminal_states)
        terminal = self._states.numbers(Entries(np.array(listed), "terminal_states")) if listed else np.empty(0, int)
        state = self._moves.state
        next_state = self._moves.next_state
        terminated, truncated = endings(self._moves, self._step)
        final = np.setdiff1d(next_state[terminated], np.union1d(state, next_state[~terminated]))
        self._terminal = np.union1d(terminal, final)
        leads_on = terminated & ~np.isin(next_state, self._terminal)
        self._has_added_state = bool(leads_on.any())
        if self._has_added_state:
            added = self._states.add("terminated")
            self._terminal = np.append(self._terminal, added)
            next_state = np.where(leads_on, added, next_state)
        self._moves = self._moves._replace(next_state=next_state, terminated=terminated, truncated=truncated)

    def model(self, use: Sequence[str], initial_state: int | str | ArrayLike | None, name: str | None) -> AgentModel:
        from mmdp_gym.rl.model_based.estimate import AgentEstimate, Steps  # loads SciPy

        table = self._table
        moves = self._moves
        shape = self._horizon, self._states.count, self._actions.count
        if math.prod(shape) > _MAX_ENTRIES:
            raise InputError(
                f"{shape[0]:,} steps, {shape[1]:,} states and {shape[2]:,} actions make more than {_MAX_ENTRIES:,} "
                "entries; number each of them from 0, and the steps anew in each episode"
            )
        allowed = self._checked_masks()
        start = self._start(initial_state)
        amounts = np.column_stack([table.amounts(column, may_be_wide=True) for column in use])
        times = np.ones(len(table))
        steps = Steps(self._step, moves.state, self._action, moves.next_state, moves.reward, amounts, allowed, times)
        estimate = AgentEstimate(steps, shape, self._terminal.tolist(), self._has_move())
        model = estimate.model(start, name=name, state_names=self._states.names, action_names=self._actions.names)
        self._note_doubts(model.initial_distribution, estimate.use_varies)
        return model

    def _has_move(self) -> Bools | None:
        """Where each truncated row leads to the first state of the next episode, that was a reset and no move."""
        state, next_state, _, _, truncated = self._moves
        is_followed = truncated[:-1] & ~self._is_env_start[1:]
        if self._has_true_last_states or truncated.all() or not is_followed.any():
            return None
        return ~truncated if (next_state[:-1] == state[1:])[is_followed].all() else None

    def _start(self, given: int | str | ArrayLike | None) -> ArrayLike | None:
        """None leaves it to the rows of step 0."""
        if given is not None and not np.ndim(given):
            return int(self._states.numbers(Entries(np.array([given]), "initial_state"))[0])
        if given is not None:
            return np.append(given, 0) if self._has_added_state else given
        if "step" in self._table.names and self._step.min() == 0:
            return None
        if "step" in self._table.names or not self._moves.ends.any():
            raise InputError("the log has no row with a 'step' of 0, so the start is unknown; give initial_state")
        starts = self._moves.state[self._is_start]
        return np.bincount(starts, minlength=self._states.count) / len(starts)

    def _checked_masks(self) -> Bools:
        allowed = self._allowed
        place = self._table.place
        n_actions = self._actions.count
        if allowed is None:
            return np.broadcast_to(True, (len(self._table), n_actions))
        if allowed.shape[1] != n_actions:
            raise InputError(f"column 'allowed' has masks of {allowed.shape[1]} actions, but there are {n_actions}")
        if (forbidden := ~allowed[np.arange(len(allowed)), self._action]).any():
            raise InputError(
                f"{place(first_true(forbidden)[0])} takes an action that its own mask in 'allowed' forbids"
            )
        situation = self._step * self._states.count + self._moves.state
        _, first_row, group = np.unique(situation, return_index=True, return_inverse=True)
        if (differs := (allowed != allowed[first_row[group]]).any(axis=1)).any():
            (row,) = first_true(differs)
            raise InputError(
                f"column 'allowed' differs between {place(first_row[group[row]], row)}; "
                "a mask may depend only on the 'state' and the 'step'"
            )
        return allowed

    def _note_doubts(self, initial_distribution: Floats, use_varies: Bools) -> None:
        entered = np.union1d(self._moves.next_state, np.flatnonzero(initial_distribution))
        if (dead_ends := np.setdiff1d(entered, np.union1d(self._moves.state, self._terminal))).size:
            self.doubts.append(
                f"the log never leaves {self._states.describe(dead_ends[0])} ({dead_ends.size} such in all), so the "
                "model stays there at the lowest reward; list it in terminal_states if it ends an episode"
            )
        if use_varies.any():
            _, state, action = first_true(use_varies)
            self.doubts.append(
                f"use varies between rows with {self._states.describe(state)}, {self._actions.describe(action)} and "
                "one step. The model takes the mean, which understates risk; make the cause a part of the state"
            )
