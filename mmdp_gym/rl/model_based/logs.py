"""An AgentModel from a user's table of logged steps."""

import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Bools, Floats, Ints, first_true
from mmdp_gym.checks import float_array, one_of, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.opening import read_columns
from mmdp_gym.frames import category_order, is_frame, label_text, table_columns
from mmdp_gym.model.agent import AgentModel

# The tables are dense over (step, state, action) while they are estimated, at about 100 bytes an entry.
_MAX_ENTRIES = 50_000_000
_OPTIONAL_COLUMNS = "step", "terminated", "truncated", "allowed"


def estimate_agent(
    log: Any,
    *,
    use: str | Sequence[str] = "use",
    states: int | Sequence[str | float] | None = None,
    actions: int | Sequence[str | float] | None = None,
    horizon: int | None = None,
    initial_state: int | str | ArrayLike | None = None,
    terminal_states: Iterable[int | str] = (),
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
        name: of the agent.

    Returns:
        The model. It carries no margin for the error of the estimate.

    Raises:
        InputError: names the column and the row at fault, counted from 0.

    Warns:
        UserWarning: if a state was entered but never left, if use varies in a way that a model cannot hold, or if
            the steps could count from 0 or from 1.
    """
    from mmdp_gym.rl.model_based.estimate import AgentEstimate, Steps  # loads SciPy

    use = [use] if isinstance(use, str) else use
    if not isinstance(use, Sequence) or not use:
        raise InputError(f"use must name a column, or list one for each resource, not {use!r}")
    table = _LogTable(log, ["state", "action", "next_state", "reward", *use])
    states = table.categories("state", "next_state") if states is None else states
    actions = table.categories("action") if actions is None else actions
    state_labels = _Numbering("state", states, table.column("state"), table.column("next_state"))
    state, next_state = (state_labels.numbers(table.column(key), f"column {key!r}") for key in ("state", "next_state"))
    state_labels.close()
    allowed = table.masks()
    action_labels = _Numbering(
        "action", actions, table.column("action"), least=0 if allowed is None else allowed.shape[1]
    )
    action = action_labels.numbers(table.column("action"), "column 'action'")
    step, horizon = table.steps(horizon)
    listed = [terminal_states] if isinstance(terminal_states, str | Integral) else list(terminal_states)
    terminal = state_labels.numbers(np.array(listed), "terminal_states") if listed else np.empty(0, np.int64)
    terminated, truncated = _endings(table, step, state)
    final = np.setdiff1d(next_state[terminated], np.union1d(state, next_state[~terminated]))
    terminal = np.union1d(terminal, final)
    if (leads_on := terminated & ~np.isin(next_state, terminal)).any():
        terminal = np.append(terminal, added := state_labels.add("terminated"))
        next_state = np.where(leads_on, added, next_state)
    # Where each truncated row leads to the first state of the next episode, that was a reset and no move.
    is_reset = truncated[:-1].any() and (next_state[:-1] == state[1:])[truncated[:-1]].all() and not truncated.all()
    shape = horizon, state_labels.count, action_labels.count
    if shape[0] * shape[1] * shape[2] > _MAX_ENTRIES:
        raise InputError(
            f"{shape[0]:,} steps, {shape[1]:,} states and {shape[2]:,} actions make more than {_MAX_ENTRIES:,} "
            "entries; number each of them from 0, and the steps anew in each episode"
        )
    if allowed is None:
        allowed = np.broadcast_to(True, (table.n_rows, action_labels.count))
    else:
        _check_masks(allowed, step * state_labels.count + state, action, action_labels.count)

    if initial_state is None and "step" not in table.names and (ends := terminated | truncated).any():
        starts = state[np.append(True, ends[:-1])]
        initial_state = np.bincount(starts, minlength=state_labels.count) / len(starts)
    elif initial_state is None and ("step" not in table.names or step.min() > 0):
        raise InputError("the log has no row with a 'step' of 0, so the start is unknown; give initial_state")
    elif initial_state is not None and not np.ndim(initial_state):
        initial_state = state_labels.numbers(np.array([initial_state]), "initial_state")[0]
    elif initial_state is not None and leads_on.any():
        initial_state = np.append(initial_state, 0)

    steps = Steps(step, state, action, next_state, table.rewards(), table.use(use), allowed, np.ones(table.n_rows))
    estimate = AgentEstimate(steps, shape, terminal.tolist(), ~truncated if is_reset else None)
    model = estimate.model(initial_state, name=name, state_names=state_labels.names, action_names=action_labels.names)

    entered = np.union1d(next_state, np.flatnonzero(model.initial_distribution))
    if (dead_ends := np.setdiff1d(entered, np.union1d(state, terminal))).size:
        warnings.warn(
            f"the log never leaves {state_labels.describe(dead_ends[0])} ({dead_ends.size} such in all), so the model "
            "stays there at the lowest reward; list it in terminal_states if it ends an episode",
            stacklevel=2,
        )
    if estimate.use_varies.any():
        _, at_state, at_action = first_true(estimate.use_varies)
        warnings.warn(
            f"use varies between rows with {state_labels.describe(at_state)}, {action_labels.describe(at_action)} and "
            "one step. The model takes the mean, which understates risk; make the cause a part of the state",
            stacklevel=2,
        )
    return model


def _endings(table: "_LogTable", step: Ints, state: Ints) -> tuple[Bools, Bools]:
    """The rows that are terminated, and those that are only truncated."""
    terminated, truncated = table.flags("terminated"), table.flags("truncated")
    # Environments with a horizon, ours too, terminate in the last step whatever the state. That is a time limit.
    last = step == step.max()
    if terminated[last].all() and np.isin(state[last], state[~terminated]).any():
        terminated, truncated = terminated & ~last, truncated | last
    return terminated, truncated & ~terminated


class _LogTable:
    """Checked columns, from a data frame or from anything that has `keys()`."""

    def __init__(self, log: Any, required: list[str]) -> None:
        if isinstance(log, str | PathLike):
            log = read_columns(log, required, _OPTIONAL_COLUMNS)
        if is_frame(log):
            columns = table_columns(log)
        elif hasattr(log, "keys"):  # other columns may have other labels, or be costly to load
            read = [*required, *_OPTIONAL_COLUMNS]
            columns = table_columns({name: log[name] if name in read else () for name in log.keys()})  # noqa: SIM118
        else:
            raise InputError(f"log must be a DataFrame or a dict of columns, not a {type(log).__name__}")
        self._log, self.names = dict(columns), [str(title) for title, _ in columns if title != ""]
        self.n_rows = len(self._array("state"))
        if not self.n_rows:
            raise InputError("the log has no rows")

    def column(self, name: str, *, may_be_wide: bool = False) -> NDArray[Any]:
        values = self._array(name)
        if len(values) != self.n_rows:
            raise InputError(f"column {name!r} has {len(values)} rows, but column 'state' has {self.n_rows}")
        if values.ndim > 1 + may_be_wide or not values.size:
            raise InputError(f"column {name!r} has shape {values.shape}; expected one value in each row")
        return values

    def rewards(self) -> Floats:
        return self._amounts("reward", may_be_wide=False)

    def use(self, names: Sequence[str]) -> Floats:
        return np.column_stack([self._amounts(name, may_be_wide=True) for name in names])

    def steps(self, horizon: int | None) -> tuple[Ints, int]:
        """Each row's step, and the number of steps that the estimate has."""
        horizon = None if horizon is None else whole_number("horizon", horizon)
        if "step" not in self.names:
            return np.zeros(self.n_rows, np.int64), 1
        step = _indices(self.column("step"), "column 'step'", "step", None)
        if step.min() == 1 and horizon is not None and step.max() < horizon:
            warnings.warn(
                f"the steps run from 1 to {step.max()}, which fits a horizon of {horizon} if they count from 0, "
                "so they are read that way; if they count from 1, subtract 1",
                stacklevel=3,
            )
        elif step.min() == 1:
            step = step - 1
        step = _indices(step, "column 'step'", "step", horizon)
        return step, horizon or int(step.max()) + 1

    def flags(self, name: str) -> Bools:
        flags = self._amounts(name, may_be_wide=False) if name in self.names else np.zeros(self.n_rows)
        if (bad := ~np.isin(flags, (0, 1))).any():
            raise InputError(
                f"column {name!r} has {flags[bad][0]:g} in row {first_true(bad)[0]}; it must be true or false"
            )
        return flags.astype(np.bool_)

    def categories(self, *names: str) -> list[str] | None:
        """Those of these columns, if they have an order."""
        found = [label for name in names for label in category_order(self._log[one_of("column", name, self.names)])]
        return list(dict.fromkeys(found)) or None

    def masks(self) -> Bools | None:
        if "allowed" not in self.names:
            return None
        masks = self._amounts("allowed", may_be_wide=True)
        if masks.ndim != 2 or not np.isin(masks, (0, 1)).all():
            raise InputError("column 'allowed' must hold a mask in each row, with a boolean for each action")
        return masks.astype(np.bool_)

    def _amounts(self, name: str, *, may_be_wide: bool) -> Floats:
        values = float_array(f"column {name!r}", self.column(name, may_be_wide=may_be_wide), as_written=True)
        if (bad := ~np.isfinite(values)).any():
            at = first_true(bad)
            raise InputError(f"column {name!r} has {values[at]} in row {at[0]}; it must be finite")
        return values

    def _array(self, name: str) -> NDArray[Any]:
        column = self._log[one_of("column", name, self.names)]
        if self.names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}")
        try:
            values = np.asarray(column)
            if values.dtype == object and values.size and np.ndim(values.flat[0]):  # a DataFrame's column of lists
                values = np.array(values.tolist())
        except ValueError:
            raise InputError(f"the rows of column {name!r} differ in length") from None
        if not values.ndim:
            raise InputError(f"column {name!r} must have a value for each row, not the one value {column!r}")
        return values


class _Numbering:
    """The states or the actions: how many there are, and their names if they have any."""

    def __init__(
        self, kind: str, given: int | Sequence[str | float] | None, *columns: NDArray[Any], least: int = 0
    ) -> None:
        self._kind, self._count, self.names = kind, None, None
        if isinstance(given, Iterable) and not isinstance(given, str):
            self.names = tuple(map(label_text, given))
            self._count = len(self.names)
        elif given is not None:
            self._count = whole_number(f"{kind}s", given)
        elif _holds_names(columns[0]):
            if least:
                raise InputError(f"list the names in {kind}s=, in the order that the masks in column 'allowed' have")
            self.names = tuple(
                sorted({str(entry) for column in columns for entry in column.tolist() if _is_name(entry)})
            )
            self._count = len(self.names)
        elif kind == "action" and columns[0].dtype.kind in "if" and columns[0].min() < 0 and not least:
            self.names = tuple(map(label_text, np.unique(columns[0]).tolist()))
            self._count = len(self.names)
        self._highest = least - 1
        # A log may number states that have names, unless those names are such numbers themselves.
        labels = {label_text(entry) for column in columns for entry in dict.fromkeys(column.tolist())}
        self._numbers_are_names = any(label.lstrip("-")[:1].isdigit() for label in labels & set(self.names or ()))

    @property
    def count(self) -> int:
        """As given, or else as the numbers that were read so far require."""
        return self._highest + 1 if self._count is None else self._count

    def close(self) -> None:
        """From now on, a higher number is an error."""
        self._count = self.count

    def add(self, name: str) -> int:
        """The number of one more, after the others."""
        self.names = self.names and (*self.names, name + "'" * (name in self.names))
        self._count = self.count + 1
        return self._count - 1

    def numbers(self, values: NDArray[Any], place: str) -> Ints:
        if not _holds_names(values) and not self._numbers_are_names:
            numbers = _indices(values, place, self._kind, self._count)
            self._highest = max(self._highest, int(numbers.max()))
            return numbers
        if self.names is None:
            raise InputError(f"{place} holds names, so list them in {self._kind}s=")
        number_of = {name: number for number, name in enumerate(self.names)}
        numbers = np.array([number_of.get(label_text(entry), -1) for entry in values.tolist()])
        if (unknown := numbers < 0).any():
            (row,) = first_true(unknown)
            raise InputError(f"{place} has {values.tolist()[row]!r} in row {row}, which names no {self._kind}")
        return numbers

    def describe(self, number: int) -> str:
        return f"{self._kind} {self.names[number]!r}" if self.names else f"{self._kind} {number}"


def _holds_names(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "UT" or (values.dtype == object and any(map(_is_name, values)))


def _is_name(entry: object) -> bool:
    """A bin of pandas is one too."""
    return isinstance(entry, str) or hasattr(entry, "closed_left")


def _indices(values: NDArray[Any], place: str, kind: str, count: int | None) -> Ints:
    numbers = float_array(place, values)
    is_valid = (numbers >= 0) & (numbers < (2**53 if count is None else count)) & (numbers == np.floor(numbers))
    if not is_valid.all():
        (row,) = first_true(~is_valid)
        end = "" if count is None else f" to {count - 1}"
        raise InputError(f"{place} has {values[row]} in row {row}; the {kind}s are whole numbers from 0{end}")
    return numbers.astype(np.int64)


def _check_masks(allowed: Bools, situation: Ints, action: Ints, n_actions: int) -> None:
    """`situation` numbers each row's step and state."""
    if allowed.shape[1] != n_actions:
        raise InputError(f"column 'allowed' has masks of {allowed.shape[1]} actions, but there are {n_actions}")
    if (forbidden := ~allowed[np.arange(len(action)), action]).any():
        raise InputError(f"row {first_true(forbidden)[0]} takes an action that its own mask in 'allowed' forbids")
    _, first_row, group = np.unique(situation, return_index=True, return_inverse=True)
    if (differs := (allowed != allowed[first_row[group]]).any(axis=1)).any():
        (row,) = first_true(differs)
        raise InputError(
            f"column 'allowed' differs between rows {first_row[group[row]]} and {row}; "
            "a mask may depend only on the 'state' and the 'step'"
        )
