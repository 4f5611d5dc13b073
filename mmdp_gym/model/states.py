"""Checks of what a user reports of an episode under way: the agents' states, and the use so far."""

from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real

import numpy as np

from mmdp_gym.arrays import Floats, Ints, first_true
from mmdp_gym.checks import float_array, one_of
from mmdp_gym.errors import InputError
from mmdp_gym.frames import column_values, frame_columns, has_labels, is_frame, label_text
from mmdp_gym.model.agent import agent_label
from mmdp_gym.model.roster import Roster


def state_numbers(states: object, roster: Roster, type_of: Ints) -> Ints:
    """Each agent's state as a number, from numbers or names."""
    is_single = isinstance(states, str | bytes) or not getattr(states, "ndim", 1)
    if is_single or isinstance(states, Set) or not isinstance(states, Iterable):
        raise InputError(f"states must list a state for each agent, not be a {type(states).__name__}")
    states = column_values(frame_columns(states)[0][1]) if is_frame(states) else states
    given = states if isinstance(states, np.ndarray) else list(states)
    if len(given) != len(type_of):
        raise InputError(f"states has {len(given)} entries, but the problem has {len(type_of)} agents")
    if isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "biuf":
        numbers = given.astype(np.float64)
    else:
        numbers = _looked_up(given, roster, type_of)
    n_states = roster.shapes[type_of, 0]
    if (bad := ~((numbers >= 0) & (numbers < n_states) & (numbers == numbers.round()))).any():
        (agent,) = first_true(bad)
        state = given[agent]
        names = roster.state_names[type_of[agent]]
        shown = state.tolist() if isinstance(state, np.generic | np.ndarray) else state
        known = f"0 to {n_states[agent] - 1}"
        if names:
            known += ", or " + ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")
        label = agent_label(agent, roster.names[type_of[agent]])
        raise InputError(f"states: {label} has no state {shown!r}; its states are {known}")
    return numbers.astype(np.int64)


def amounts_used(used: object, resources: Sequence[str]) -> Floats:
    """An amount for each resource, from a list of them, a mapping from names, or None for no use."""
    if used is None:
        return np.zeros(len(resources))
    if has_labels(used):
        used = _labelled_amounts(used, resources)
    if isinstance(used, Mapping):
        for name in used:
            one_of("resource", name, resources)
        used = [used.get(name, 0.0) for name in resources]
    amounts = np.atleast_1d(float_array("used", used, as_written=True))
    if amounts.shape != (len(resources),):
        raise InputError(f"used has shape {amounts.shape}; give an amount for each resource: {', '.join(resources)}")
    if (bad := ~np.isfinite(amounts)).any():
        (at,) = first_true(bad)
        raise InputError(f"used is {amounts[at]} for resource {resources[at]!r}; it must be finite, not NaN")
    return amounts


def _labelled_amounts(table: object, resources: Sequence[str]) -> dict[str, object]:
    """From one row with a column for each resource, or from a column of names beside one of amounts."""
    columns = [(title, column_values(column)) for title, column in frame_columns(table)]
    if len(columns) == 2 and (not hasattr(type(table), "columns") or columns[1][0] not in resources):
        pairs = list(zip(map(label_text, columns[0][1]), columns[1][1], strict=True))
    else:
        pairs = [(title, value) for title, values in columns if title for value in values]
    if len(dict(pairs)) < len(pairs):
        raise InputError("used must have one amount for each resource, but it has several for one")
    return dict(pairs)


def _looked_up(states: Iterable[object], roster: Roster, type_of: Ints) -> Floats:
    """-1 for what is neither a number nor one of that agent's names."""
    numbers = np.full(len(type_of), -1.0)
    lookups: dict[int, dict[str, int]] = {}  # by identity, since hashing a long tuple of names takes long
    for agent, (state, index) in enumerate(zip(states, type_of.tolist(), strict=True)):
        if isinstance(state, str):
            names = roster.state_names[index] or ()
            if id(names) not in lookups:
                lookups[id(names)] = {name: number for number, name in enumerate(names)}
            numbers[agent] = lookups[id(names)].get(state, -1)
        elif isinstance(state, int):
            numbers[agent] = state if state.bit_length() < 64 else -1
        elif isinstance(state, Real) or (isinstance(state, np.ndarray) and not state.ndim and state.dtype.kind == "i"):
            numbers[agent] = state
    return numbers
