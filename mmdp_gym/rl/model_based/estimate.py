"""One agent's model, estimated from its steps.

Every (state, action) pair is pooled over the steps of the horizon, unless its data show that it depends on the step.
That is decided for its transitions, its reward and each of its uses apart, so that a price that changes by the hour
costs the transitions none of their data.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.special import fdtrc, gammaln

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.model.agent import AgentModel

# The chance that an amount which is merely noisy is taken to depend on the step.
_FALSE_ALARM = 1e-3
# Transitions depend on the step if that makes the data this much more likely, as a logarithm.
_EVIDENCE = -np.log(_FALSE_ALARM)
# How many observations the pooled transitions may count for, beside those of one step.
_PRIOR_WEIGHTS = 10.0 ** np.arange(-3, 5)


class Steps(NamedTuple):
    """A table of an agent's steps. Each row was seen `times` times."""

    step: Ints
    state: Ints
    action: Ints
    next_state: Ints
    reward: Floats
    use: Floats
    """`(rows, k)`."""
    allowed: Bools
    """`(rows, actions)`: the mask of the row's state at its step."""
    times: Floats

    def take(self, rows: Ints | slice) -> "Steps":
        return Steps._make(column[rows] for column in self)


class AgentEstimate:
    """The tables of an agent of `shape` (horizon, states, actions), from at least one step.

    `has_move` marks the steps whose next state is known: by default, all.

    Attributes:
        visits: how often each (step, state, action) was seen.
        use_varies: for each of them, whether its use differed between visits.
    """

    def __init__(
        self,
        steps: Steps,
        shape: tuple[int, int, int],
        terminal_states: Sequence[int] = (),
        has_move: Bools | None = None,
    ) -> None:
        self._steps = steps
        self._shape = shape
        self._cells = np.ravel_multi_index((steps.step, steps.state, steps.action), shape)
        self.visits = self._sum(steps.times)
        self._nearest_visit = _nearest_step(self.visits > 0)
        self._moved = slice(None) if has_move is None else np.flatnonzero(has_move)
        moves = self.visits if has_move is None else self._sum(steps.times * has_move)
        self._moves = _Moves(steps.take(self._moved), self._cells[self._moved], moves)

        tried = self.visits.sum(axis=0) > 0
        masks = np.ones(shape, dtype=np.bool_)
        masks[steps.step, steps.state] = steps.allowed
        masks = np.take_along_axis(masks, _nearest_step(self.visits.sum(axis=2) > 0)[..., None], axis=0)
        known = masks & tried
        is_first_allowed = masks & (masks.cumsum(axis=2) == 1)
        self._allowed = np.where(known.any(axis=2, keepdims=True), known, is_first_allowed)

        rewards = self._amounts(steps.reward)[0]
        uses, varies = zip(*map(self._amounts, steps.use.T), strict=True)
        self.use_varies: Bools = np.any(varies, axis=0)
        # An untried action is allowed only in a dead end. That is as bad as anything known, so that no plan seeks it.
        self._rewards = np.where(tried, rewards, rewards[:, tried].min(axis=1)[:, None, None])
        self._use = np.stack([np.where(tried, use, _most_unavoidable(use, tried)) for use in uses], axis=-1)
        for state in terminal_states:
            self._rewards[:, state, ~tried[state]] = self._use[:, state, ~tried[state]] = 0

    def model(self, initial_state: Any = None, **labels: Any) -> AgentModel:
        """The likeliest model. By default it starts as the rows of step 0 do."""
        return self._model(self._steps.times, self._rewards, initial_state, **labels)

    def resampled(self, rng: np.random.Generator) -> AgentModel:
        """Another model that could have given these steps, by the Bayesian bootstrap of transitions and start."""
        return self._model(rng.standard_gamma(self._steps.times), self._rewards)

    def curious(self) -> AgentModel:
        """The same agent, rewarded for what it has seldom seen."""
        return self._model(self._steps.times, 1 / np.sqrt(1 + self.visits))

    def _model(self, counts: Floats, rewards: Floats, initial_state: Any = None, **labels: Any) -> AgentModel:
        if initial_state is None:
            starts = np.bincount(self._steps.state, counts * (self._steps.step == 0), self._shape[1])
            initial_state = starts / starts.sum()
        rewards, use, allowed = map(_without_needless_steps, (rewards, self._use, self._allowed))
        return AgentModel(self._moves.transitions(counts[self._moved]), rewards, use, initial_state, allowed, **labels)

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self._cells, values, np.prod(self._shape)).reshape(self._shape).astype(np.float64)

    def _amounts(self, values: Floats) -> tuple[Floats, Bools]:
        """A reward or a use for each (step, state, action), and where it varied between visits."""
        steps = self._steps
        visits = self.visits
        pooled = _group_means(self._cells % visits[0].size, values, steps.times, visits[0].shape)
        by_step = _group_means(self._cells, values, steps.times, visits.shape)
        scatter = self._sum(steps.times * (values - by_step.ravel()[self._cells]) ** 2)

        # One-way analysis of variance, with the steps as groups.
        between = (visits * (by_step - pooled) ** 2).sum(axis=0)
        within = scatter.sum(axis=0)
        n_steps = (visits > 0).sum(axis=0)
        between_freedom = n_steps - 1
        within_freedom = visits.sum(axis=0) - n_steps
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = fdtrc(between_freedom, within_freedom, between / between_freedom / (within / within_freedom))
        depends_on_step = (between > 0) & ((within == 0) | (chance < _FALSE_ALARM))
        return np.where(depends_on_step, np.take_along_axis(by_step, self._nearest_visit, axis=0), pooled), scatter > 0


class _Moves:
    """Counts of transitions. A link is a pair with one of its next states; a pair never seen has one, to its state."""

    def __init__(self, steps: Steps, cells: Ints, visits: Floats) -> None:
        self._horizon, self._n_states, n_actions = visits.shape
        self._n_pairs = self._n_states * n_actions
        self._step = steps.step
        self._pair_visits = visits.reshape(self._horizon, -1)
        untried = np.flatnonzero(~self._pair_visits.any(axis=0))
        pairs = np.concatenate([cells % self._n_pairs, untried])
        next_states = np.concatenate([steps.next_state, untried // n_actions])
        links, link_of = np.unique(pairs * self._n_states + next_states, return_inverse=True)
        self._pair, self._next_state = np.divmod(links, self._n_states)
        self._link_of = link_of[: len(cells)]
        self._prior_weight = self._fitted_prior_weights(steps.times)[self._pair]

    def transitions(self, counts: Floats) -> "coo_array[np.float64, Any]":
        """The `([T *] S * A, S)` matrix, if each row of the steps counts this much."""
        chances = self._pooled(counts)[None]
        if (timed := np.isfinite(self._prior_weight)).any():
            chances = chances.repeat(self._horizon, axis=0)
            seen = np.zeros_like(chances)
            np.add.at(seen, (self._step, self._link_of), counts)
            chances[:, timed] = seen[:, timed] + self._prior_weight[timed] * chances[:, timed]
        rows = (np.arange(len(chances))[:, None] * self._n_pairs + self._pair).ravel()
        normalised = chances.ravel() / np.bincount(rows, chances.ravel())[rows]
        columns = np.tile(self._next_state, len(chances))
        return coo_array((normalised, (rows, columns)), shape=(len(chances) * self._n_pairs, self._n_states))

    def _pooled(self, counts: Floats) -> Floats:
        """Each link's share of its pair, over all steps."""
        seen = np.bincount(self._link_of, counts, len(self._pair))
        seen[seen == 0] = 1
        shares: Floats = seen / np.bincount(self._pair, seen)[self._pair]
        return shares

    def _fitted_prior_weights(self, counts: Floats) -> Floats:
        """For each pair, how much its pooled transitions count in each step; infinite if the steps are all alike.

        Each step's distribution is taken to be drawn from a Dirichlet around the pooled one, with the weight that
        makes the data likeliest. Unlike a chi-squared test, that is not upset by steps with one or two visits.
        """
        moves, move_of = np.unique(self._link_of * self._horizon + self._step, return_inverse=True)
        link = moves // self._horizon
        seen = np.bincount(move_of, counts)
        pooled = self._pooled(counts)[link]
        step, pair = np.nonzero(self._pair_visits)
        best = np.full(self._n_pairs, _EVIDENCE)
        weights = np.full(self._n_pairs, np.inf)
        for weight in _PRIOR_WEIGHTS:
            by_move = gammaln(weight * pooled + seen) - gammaln(weight * pooled) - seen * np.log(pooled)
            by_step = gammaln(weight) - gammaln(weight + self._pair_visits[step, pair])
            evidence = np.bincount(self._pair[link], by_move, self._n_pairs) + np.bincount(pair, by_step, self._n_pairs)
            weights[evidence > best] = weight
            best = np.maximum(best, evidence)
        return weights


def _group_means(groups: Ints, values: Floats, counts: Floats, shape: tuple[int, ...]) -> Floats:
    """Taken around one of each group's values, so that equal values give exactly that value. 0 for an empty group."""
    centres = np.zeros(np.prod(shape))
    centres[groups] = values
    deviations = np.bincount(groups, counts * (values - centres[groups]), len(centres))
    means: Floats = centres + deviations / np.maximum(np.bincount(groups, counts, len(centres)), 1)
    return means.reshape(shape)


def _nearest_step(seen: Bools) -> Ints:
    """For each entry of a table with steps on its first axis, the nearest step at which it was seen, if any."""
    horizon = len(seen)
    steps = np.arange(horizon).reshape(-1, *[1] * (seen.ndim - 1))
    earlier = np.maximum.accumulate(np.where(seen, steps, -2 * horizon))
    later = np.minimum.accumulate(np.where(seen, steps, 3 * horizon)[::-1])[::-1]
    nearest: Ints = np.where(steps - earlier <= later - steps, earlier, later).clip(0, horizon - 1)
    return nearest


def _most_unavoidable(use: Floats, tried: Bools) -> Floats:
    """`(horizon, 1, 1)`: the largest of the states' least uses, over the pairs that were tried."""
    least = np.where(tried, use, np.inf).min(axis=2, keepdims=True)
    most: Floats = np.where(np.isfinite(least), least, -np.inf).max(axis=1, keepdims=True)
    return most


def _without_needless_steps(table: NDArray[Any]) -> NDArray[Any]:
    return table[0] if (table == table[0]).all() else table
