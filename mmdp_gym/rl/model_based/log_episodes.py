"""Where the episodes in a log start and end, also if a vector env reset itself between them."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.errors import InputError

AUTORESET_MODES = "NextStep", "SameStep", "Disabled"

# The chance that rewards of 0 after every episode are a coincidence, below which they are taken to mark resets.
_FALSE_ALARM = 1e-3
_ROWS_FOR_A_FIRST_LOOK = 256
_LEAST_STEPS_OF_AN_ENV = 4


class Moves(NamedTuple):
    """The columns that show how a log's rows follow one another."""

    state: Ints
    next_state: Ints
    reward: Floats
    terminated: Bools
    truncated: Bools

    @property
    def ends(self) -> Bools:
        return self.terminated | self.truncated

    def take(self, rows: Ints) -> "Moves":
        return Moves._make(column[rows] for column in self)


def count_envs(moves: Moves) -> int:
    """How many envs or agents take turns in the rows: the least lag at which each move starts where the last ended."""
    n_rows = len(moves.state)
    running = np.flatnonzero(~moves.ends)
    lags = np.arange(1, n_rows // _LEAST_STEPS_OF_AN_ENV + 1)
    for row in running[running < n_rows // 2][:_ROWS_FOR_A_FIRST_LOOK]:
        lags = lags[moves.state[row + lags] == moves.next_state[row]]
    suspects = running[:0]
    for lag in lags.tolist():
        # The row that ruled out one lag is likely to rule out the next, and is quick to try.
        for rows in (suspects, running):
            rows = rows[rows + lag < n_rows]
            if (breaks := rows[moves.state[rows + lag] != moves.next_state[rows]]).size:
                suspects = breaks[:_ROWS_FOR_A_FIRST_LOOK]
                break
        else:
            return int(lag)
    return 1


def reset_rows(moves: Moves, is_first: Bools, step: Floats | None, mode: str | None) -> Bools:
    """The rows that are no move, since they only record the reset that Gymnasium makes in the step after an end.

    Args:
        moves: with the rows of each env together.
        is_first: marks each env's first row.
        step: as the log numbers its rows, if it does.
        mode: the vector env's `autoreset_mode`, or None to tell it from the rows.
    """
    continues = (moves.state == np.roll(moves.next_state, 1)) & ~is_first
    after_end = np.roll(moves.ends, 1) & ~is_first
    suspects: Bools = after_end & continues
    if mode is not None:
        are_resets: bool | None = mode == "NextStep"
    elif 2 * suspects.sum() <= after_end.sum() or moves.reward[suspects].any() or moves.ends[suspects].any():
        are_resets = False
    else:
        signs = (sign(moves, suspects, ~continues) for sign in (_by_lengths, _by_rewards, _by_starts))
        by_step = None if step is None else bool((step[suspects] != step[0]).all())
        are_resets = next((verdict for verdict in signs if verdict is not None), by_step)
    if are_resets is None:
        raise InputError(
            "the row after each episode's end has no reward, and goes on from that episode's last state. It could be "
            "a reset, as in Gymnasium's vector envs by default, or the next episode's first step; give "
            "autoreset_mode='NextStep' for the first, or 'SameStep' for the second"
        )
    return suspects if are_resets else np.zeros_like(suspects)


# Each of these tells whether the suspects are resets or first steps, or gives None if it cannot.


def _by_lengths(moves: Moves, suspects: Bools, is_start: Bools) -> bool | None:
    """Under a time limit, an episode that begins with a reset has one row more than an env's first."""
    firsts = np.flatnonzero(suspects | is_start)
    lasts = np.append(firsts[1:], len(suspects)) - 1
    is_timed = moves.truncated[lasts] if moves.truncated.any() else moves.ends[lasts]
    lengths = lasts + 1 - firsts
    later = lengths[is_timed & suspects[firsts]]
    first = lengths[is_timed & is_start[firsts]]
    if len(set(later)) == 1 and len(set(first)) == 1 and later[0] - first[0] in (0, 1):
        return bool(later[0] > first[0])
    return None


def _by_rewards(moves: Moves, suspects: Bools, is_start: Bools) -> bool | None:
    """True moves from these states would not all have had a reward of 0."""
    elsewhere = moves.reward[~suspects & np.isin(moves.state, moves.state[suspects])]
    share_of_zeros = (np.count_nonzero(elsewhere == 0) + 1) / (len(elsewhere) + 1)
    return True if share_of_zeros ** suspects.sum() < _FALSE_ALARM else None


def _by_starts(moves: Moves, suspects: Bools, is_start: Bools) -> bool | None:
    """An env's first row shows what a start looks like. A reset leads to one, and a first step leaves one."""
    starts = moves.state[is_start]

    def likeness(states: Ints) -> tuple[int, bool]:
        return int(np.isin(starts, states).sum()), bool(np.isin(states, starts).all())

    entered = likeness(moves.next_state[suspects])
    left = likeness(moves.state[suspects])
    return None if entered == left else entered > left


def endings(moves: Moves, step: Ints) -> tuple[Bools, Bools]:
    """The rows that are terminated, and those that are only truncated."""
    at_limit = _ended_by_the_horizon(moves, step == step.max())
    terminated = moves.terminated & ~at_limit
    return terminated, (moves.truncated | at_limit) & ~terminated


def _ended_by_the_horizon(moves: Moves, is_last: Bools) -> Bools:
    """Environments with a horizon, ours too, terminate in the last step whatever the state. That is a time limit."""
    state, next_state, _, terminated, _ = moves
    if not terminated[is_last].all() or not np.isin(state[is_last], state[~terminated]).any():
        return np.zeros_like(is_last)
    # The longest episodes may also end as the shorter ones do: by the same moves, or in states that nothing leaves.
    early = terminated & ~is_last
    move = state * (next_state.max() + 1) + next_state
    is_final = ~np.isin(next_state, np.union1d(state, next_state[~terminated]))
    if early.any() and (is_final | np.isin(move, move[early]))[is_last].all():
        return np.zeros_like(is_last)
    return is_last & ~np.isin(next_state, next_state[early & is_final])
