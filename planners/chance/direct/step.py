"""One step of Direct: an LP over the pool's weights, with the chance constraints replaced by their tangents.

    max   sum_p value_p w_p
    s.t.  sum_p slope_pc w_p <= allowance_c      the risk of constraint c, to first order
          sum_p use_pc w_p   <= about L_c        a guard for where use never nears the limit, so that risk is flat
          w_p >= (1 - step) * current weight,  and the weights of each block sum to 1

Both kinds of row may be broken at a price, as the step may be too short to reach them. In joint mode the LP also
moves risk between the constraints: each allowance is a concave, piecewise linear function of its share of alpha.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.tangent import Tangent
from mmdp_gym.planners.chance.promise import Promise
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.runtime.clock import Clock

# The price of breaking a row by one unit, as a multiple of the value at stake.
_PENALTY = 10.0
# A column lighter than this share of the step may leave at once; otherwise none ever would.
_LIGHT = 0.05
# The factors by which a full step may change a constraint's share of a joint alpha.
_SHARE_FACTORS = np.array([1 / 16, 1 / 2, 1, 2, 16])


class Move(NamedTuple):
    weights: Floats
    shares: Floats
    prices: Floats
    """`(2, constraints)`: of risk, and of expected use."""


class StepProgram:
    def __init__(self, promise: Promise, pricer: Pricer, stake: float) -> None:
        """`stake` is about the value that the limits cost."""
        self._joint, self._stake = promise.joint, stake
        self._limits, self._use_scale = pricer.finite(promise.problem.limits), pricer.use_scale
        self._solver = highs.new_warm_solver(1e-9)

    def solve(
        self, pool: Pool, values: Floats, tangent: Tangent, shares: Floats, step: float, clock: Clock
    ) -> Move | None:
        """`values` has an entry per table; `shares` is the risk to aim at. None if time ran out or HiGHS failed."""
        m, n_blocks, n_columns = len(shares), pool.team.n_blocks, len(pool.block)
        value_scale = self._stake / n_blocks
        risk_scale = _density(np.maximum(shares, np.minimum(tangent.risk, 0.5)))
        row_scale = np.concatenate([risk_scale, self._use_scale * max(1, pool.team.problem.n_agents / n_blocks / 1000)])
        options = shares[:, None] * (_SHARE_FACTORS**step if self._joint else np.ones(1))
        allowances = _allowance(tangent.risk[:, None], np.minimum(options, 1 - 1e-9))
        room = np.concatenate([allowances[:, 0], self._headroom(tangent, shares, step)]) / row_scale
        # Rows: risk, expected use, the joint alpha, the blocks.
        upper = np.concatenate([room, [1 - options[:, 0].sum() / shares.sum()], np.ones(n_blocks)])
        highs.start_model(self._solver, np.where(np.arange(len(upper)) > 2 * m, 1.0, -np.inf), upper)

        changes = pool.changes(np.column_stack([values, pool.charges(tangent.slopes), pool.profiles.mean_use]))
        rows = np.column_stack([np.tile(np.arange(2 * m), (n_columns, 1)), 2 * m + 1 + pool.block])
        entries = np.column_stack([changes[:, 1:] / row_scale, np.ones(n_columns)])
        least = np.where(pool.weights > _LIGHT * step, (1 - step) * pool.weights, 0.0)
        highs.add_columns(self._solver, changes[:, 0] / value_scale, rows, entries, lower=least)

        increments = np.diff(options)
        gains = np.minimum.accumulate(np.diff(allowances) / increments, axis=1) * increments / risk_scale[:, None]
        rows = np.column_stack([np.repeat(np.arange(m), gains.shape[1]), np.full(gains.size, 2 * m)])
        entries = np.column_stack([-gains.ravel(), increments.ravel() / shares.sum()])
        highs.add_columns(self._solver, np.zeros(gains.size), rows, entries, upper=1.0)

        breaches = np.arange(2 * m)[:, None]
        highs.add_columns(self._solver, np.full(2 * m, -_PENALTY * n_blocks), breaches, -np.ones(breaches.shape))
        if not highs.solve_warm(self._solver, clock):
            return None
        solution = self._solver.getSolution()
        x, prices = np.array(solution.col_value), np.maximum(solution.row_dual[: 2 * m], 0) * value_scale / row_scale
        bought = x[n_columns : n_columns + gains.size].reshape(gains.shape)
        return Move(x[:n_columns], options[:, 0] + (bought * increments).sum(axis=1), prices.reshape(2, m))

    def _headroom(self, tangent: Tangent, shares: Floats, step: float) -> Floats:
        """How far expected use may rise. Where a violation is all but certain, risk is flat, and use must fall."""
        slack = self._limits - tangent.mean_use
        far_over = tangent.risk > np.maximum(0.5, 2 * shares)
        return np.where(far_over, step * np.minimum(slack, 0), np.maximum(slack, 0) + step * shares * self._use_scale)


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

    risk = np.clip(risk, 1e-300, 1 - 1e-9)
    along_probit = _density(risk) * (ndtri(aim) - ndtri(risk))
    return np.where(aim > risk, np.maximum(along_probit, (aim - risk) / 10), aim - risk)
