"""One step of the sequential LP: it chooses the pool's weights under linearised chance constraints.

    max   sum_p value_p w_p
    s.t.  sum_p slope_pc w_p <= allowance_c      the risk of constraint c, to first order
          sum_p use_pc w_p   <= about L_c        a guard for where use never nears the limit, so that risk is flat
          w_p >= (1 - step) * current weight,  and the weights of each block sum to 1

Both kinds of row may be broken at a price, as the step may be too short to reach them. In joint mode the LP also
moves risk between the constraints: each allowance is a concave, piecewise linear function of its share of alpha.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.settings import MixingSettings
from mmdp_gym.planners.lp.block_lp import BlockLP, BlockTerms
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.runtime.clock import Clock

# A column that would overshoot an allowance by this factor could only get a weight that earns nothing. Under a tiny
# alpha most are such, and their size would defeat the solver.
_MAX_OVERSHOOT = 1e6
# Probabilities are kept within these ends, where the probit is finite.
_MIN_RISK, _MAX_RISK = 1e-300, 1 - 1e-9


class Iterate(NamedTuple):
    """Where the plan is, by constraint; and what each of its tables would do, by table."""

    risk: Floats
    mean_use: Floats
    table_value: Floats
    table_risk: Floats
    table_use: Floats


class Move(NamedTuple):
    weights: Floats
    shares: Floats
    risk_prices: Floats
    use_prices: Floats


class StepProgram:
    def __init__(self, chance: ChanceConstraints, pricer: Pricer, limit_cost: float, settings: MixingSettings) -> None:
        """`limit_cost` is about the value that the limits cost."""
        self._settings = settings
        self._joint = chance.joint
        self._limit_cost = limit_cost
        self._pricer = pricer
        self._limits = pricer.finite(chance.problem.constraints.highest)

    def solve(self, pool: Pool, iterate: Iterate, shares: Floats, step: float, clock: Clock) -> Move | None:
        """`shares` is the risk to aim at. None if time ran out or the solver failed."""
        value_scale = self._limit_cost / pool.n_blocks
        risk_scale = _density(np.maximum(shares, np.minimum(iterate.risk, 0.5)))
        use_scale = self._pricer.row_scale(pool.team.problem.n_agents / pool.n_blocks)
        options = shares[:, None] * (np.power(self._settings.share_factors, step) if self._joint else np.ones(1))
        allowances = _allowance(iterate.risk[:, None], np.minimum(options, _MAX_RISK)) / risk_scale[:, None]
        headroom = self._headroom(iterate, shares, step) / use_scale
        risks = pool.changes(iterate.table_risk) / risk_scale
        uses = pool.changes(iterate.table_use) / use_scale
        least = np.where(pool.weights > self._settings.light_column * step, (1 - step) * pool.weights, 0.0)
        movable = 1 - np.bincount(pool.block, least)
        usable = (risks.max(axis=1) <= _MAX_OVERSHOOT) | (pool.weights > 0)
        changes = np.hstack([np.clip(risks, -_MAX_OVERSHOOT, _MAX_OVERSHOOT), uses])
        room = np.concatenate([allowances[:, 0], headroom]) - least @ changes
        block = pool.block[usable]
        changes = movable[block, None] * changes[usable]
        gains = movable[block] * pool.changes(iterate.table_value)[usable]
        near = _most_change(block, changes) > room  # most rows are too far from binding for one step to reach
        risky = np.flatnonzero(near[: len(shares)] & self._joint)

        # The last row is the joint alpha. Each risky constraint has a block that mixes the options for its share.
        n_rows = near.sum() + 1
        choice = np.repeat(np.arange(len(risky)), options.shape[1])
        program = BlockLP(n_rows, pool.n_blocks + len(risky))
        bought = np.zeros((len(choice), n_rows))
        bought[np.arange(len(choice)), choice] = (allowances[:, :1] - allowances)[risky].ravel()
        bought[:, -1] = (options - options[:, :1])[risky].ravel() / shares.sum()
        program.add(block, np.column_stack([changes[:, near], np.zeros(len(block))]))
        program.add(pool.n_blocks + choice, bought)
        ceiling = np.full(n_rows, self._settings.breach_penalty * pool.n_blocks)
        ceiling[-1] *= _MAX_OVERSHOOT
        room = np.append(room[near], 1 - options[:, 0].sum() / shares.sum())
        terms = BlockTerms(np.append(gains / value_scale, np.zeros(len(choice))), room, np.zeros(n_rows), ceiling)
        if not (solution := program.solve(terms, 0.0, clock)):
            return None

        weights = least
        new_shares = options[:, 0].copy()
        prices = np.zeros(len(near))
        weights[usable] += movable[block] * solution.weights[: len(block)]
        new_shares[risky] = (solution.weights[len(block) :].reshape(options[risky].shape) * options[risky]).sum(axis=1)
        prices[near] = np.maximum(solution.prices[:-1], 0) * value_scale
        return Move(weights, new_shares, prices[: len(shares)] / risk_scale, prices[len(shares) :] / use_scale)

    def _headroom(self, iterate: Iterate, shares: Floats, step: float) -> Floats:
        """How far expected use may rise. Where a violation is all but certain, risk is flat, and use must fall."""
        slack = self._limits - iterate.mean_use
        far_over = iterate.risk > np.maximum(0.5, 2 * shares)
        rise = np.maximum(slack, 0) + step * shares * self._pricer.use_scale
        return np.where(far_over, step * np.minimum(slack, 0), rise)


def _most_change(block: Ints, changes: Floats) -> Floats:
    """For each row of the `(columns, rows)` changes, the highest total that one column of each block can give."""
    order = np.argsort(block, kind="stable")
    most: Floats = np.maximum.reduceat(changes[order], offsets(np.bincount(block))[:-1]).sum(axis=0)
    return most


def _density(probability: Floats) -> Floats:
    """The slope of the normal distribution function, where it equals `probability`."""
    from scipy.special import ndtri

    density: Floats = np.exp(-(ndtri(probability) ** 2) / 2) / np.sqrt(2 * np.pi)
    return density


def _allowance(risk: Floats, aim: Floats) -> Floats:
    """The first-order rise in risk that would end at `aim`.

    A tail grows faster than its tangent, but its probit is nearly straight. Near 0 that would allow no rise at all,
    so a tenth of the way is always allowed.
    """
    from scipy.special import ndtri

    risk = np.clip(risk, _MIN_RISK, _MAX_RISK)
    along_probit = _density(risk) * (ndtri(aim) - ndtri(risk))
    return np.where(aim > risk, np.maximum(along_probit, (aim - risk) / 10), aim - risk)
