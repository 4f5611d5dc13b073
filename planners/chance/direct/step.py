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
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.runtime.clock import Clock

# The price of breaking a row by one unit, as a multiple of the value at stake.
_PENALTY = 10.0
# A column lighter than this share of the step may leave at once; otherwise none ever would.
_LIGHT = 0.05
# The factors by which a full step may change a constraint's share of a joint alpha.
_SHARE_FACTORS = np.array([1 / 16, 1 / 2, 1, 2, 16])
# A column that would overshoot an allowance by this factor could only get a weight that earns nothing. Under a tiny
# alpha most are such, and their size would defeat HiGHS.
_HOPELESS = 1e6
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


class _RowKinds(NamedTuple):
    """The LP's rows, by kind."""

    risk: Ints
    use: Ints
    joint: Ints
    blocks: Ints

    @classmethod
    def numbered(cls, n_risks: int, n_uses: int, n_blocks: int) -> "_RowKinds":
        edges = offsets([n_risks, n_uses, 1, n_blocks])
        return cls._make(np.split(np.arange(edges[-1]), edges[1:-1]))


class StepProgram:
    def __init__(self, chance: ChanceConstraints, pricer: Pricer, stake: float) -> None:
        """`stake` is about the value that the limits cost."""
        self._joint, self._stake, self._pricer = chance.joint, stake, pricer
        self._limits = pricer.finite(chance.problem.constraints.highest)
        self._solver = highs.new_warm_solver(highs.TOLERANCE)

    def solve(self, pool: Pool, iterate: Iterate, shares: Floats, step: float, clock: Clock) -> Move | None:
        """`shares` is the risk to aim at. None if time ran out or HiGHS failed."""
        value_scale = self._stake / pool.n_blocks
        risk_scale = _density(np.maximum(shares, np.minimum(iterate.risk, 0.5)))
        use_scale = self._pricer.row_scale(pool.team.problem.n_agents / pool.n_blocks)
        options = shares[:, None] * (_SHARE_FACTORS**step if self._joint else np.ones(1))
        allowances = _allowance(iterate.risk[:, None], np.minimum(options, _MAX_RISK)) / risk_scale[:, None]
        headroom = self._headroom(iterate, shares, step) / use_scale
        risks, uses = pool.changes(iterate.table_risk) / risk_scale, pool.changes(iterate.table_use) / use_scale
        least_weights = np.where(pool.weights > _LIGHT * step, (1 - step) * pool.weights, 0.0)
        most_weights = np.where((risks.max(axis=1) > _HOPELESS) & (pool.weights == 0), 0.0, np.inf)
        risks = np.clip(risks, -_HOPELESS, _HOPELESS) * (most_weights > 0)[:, None]
        # Most rows are too far from binding for one step to reach.
        risky = _most_change(pool, least_weights, risks) > allowances[:, 0]
        tight = _most_change(pool, least_weights, uses) > headroom

        rows = _RowKinds.numbered(risky.sum(), tight.sum(), pool.n_blocks)
        lower, upper = np.full((2, sum(map(len, rows))), -np.inf)
        upper[rows.risk], upper[rows.use] = allowances[risky, 0], headroom[tight]
        upper[rows.joint] = 1 - options[:, 0].sum() / shares.sum()
        lower[rows.blocks] = upper[rows.blocks] = 1
        highs.start_model(self._solver, lower, upper)
        gains, increments = pool.changes(iterate.table_value) / value_scale, np.diff(options[risky])
        self._add_weights(rows, pool, gains, np.hstack([risks[:, risky], uses[:, tight]]), least_weights, most_weights)
        self._add_shares(rows, np.diff(allowances[risky]), increments / shares.sum())
        breaches = np.concatenate([rows.risk, rows.use])[:, None]
        penalties = np.full(len(breaches), -_PENALTY * pool.n_blocks)
        highs.add_columns(self._solver, penalties, breaches, -np.ones(breaches.shape))
        if not highs.solve_warm(self._solver, clock):
            return None

        solution = self._solver.getSolution()
        weights, bought, _ = np.split(np.array(solution.col_value), np.cumsum([len(gains), increments.size]))
        duals = np.maximum(solution.row_dual, 0) * value_scale
        move = Move(weights, options[:, 0].copy(), np.zeros(len(shares)), np.zeros(len(shares)))
        move.shares[risky] += (bought.reshape(increments.shape) * increments).sum(axis=1)
        move.risk_prices[risky] = duals[rows.risk] / risk_scale[risky]
        move.use_prices[tight] = duals[rows.use] / use_scale[tight]
        return move

    def _add_weights(
        self, rows: _RowKinds, pool: Pool, gains: Floats, risk_and_use: Floats, least: Floats, most: Floats
    ) -> None:
        touched = np.tile(np.concatenate([rows.risk, rows.use]), (len(gains), 1))
        entries = np.column_stack([risk_and_use, np.ones(len(gains))])
        highs.add_columns(
            self._solver, gains, np.column_stack([touched, rows.blocks[pool.block]]), entries, least, most
        )

    def _add_shares(self, rows: _RowKinds, rises: Floats, costs: Floats) -> None:
        """Pieces of a joint alpha, `(constraints, pieces)`: each raises an allowance, and takes a part of the whole."""
        concave = np.minimum.accumulate(rises / costs, axis=1) * costs
        touched = np.column_stack([np.repeat(rows.risk, rises.shape[1]), np.repeat(rows.joint, rises.size)])
        entries = np.column_stack([-concave.ravel(), costs.ravel()])
        highs.add_columns(self._solver, np.zeros(rises.size), touched, entries, upper=1.0)

    def _headroom(self, iterate: Iterate, shares: Floats, step: float) -> Floats:
        """How far expected use may rise. Where a violation is all but certain, risk is flat, and use must fall."""
        slack = self._limits - iterate.mean_use
        far_over = iterate.risk > np.maximum(0.5, 2 * shares)
        rise = np.maximum(slack, 0) + step * shares * self._pricer.use_scale
        return np.where(far_over, step * np.minimum(slack, 0), rise)


def _most_change(pool: Pool, least_weights: Floats, changes: Floats) -> Floats:
    """For each of the `(columns, rows)` changes, the highest total that any weights can give."""
    highest = np.full((pool.n_blocks, changes.shape[1]), -np.inf)
    np.maximum.at(highest, pool.block, changes)
    most: Floats = least_weights @ changes + (1 - np.bincount(pool.block, least_weights)) @ highest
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
