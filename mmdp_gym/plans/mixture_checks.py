"""Checks of policy tables from a user's own planner. The kernels index by them unchecked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Floats, Ints, first_true
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

SUM_TOLERANCE = 1e-4
"""How far from 1 a policy's probabilities may sum: wide enough for those that a network computed in float32."""


def checked_cohorts(problem: Problem, cohort_of: ArrayLike, n_cohorts: int) -> Ints:
    """`cohort_of` as an array, if every cohort has members, all of one type."""
    cohorts = np.asarray(cohort_of)
    if cohorts.shape != (problem.n_agents,) or cohorts.dtype.kind not in "iu":
        raise InputError(f"cohort_of must hold a whole number for each of the {problem.n_agents} agents")
    if (bad := (cohorts < 0) | (cohorts >= n_cohorts)).any():
        (agent,) = first_true(bad)
        raise InputError(f"agent {agent} is in cohort {cohorts[agent]}, but there are tables for {n_cohorts} cohorts")
    types = _cohort_types(problem, cohorts, n_cohorts)
    if (empty := types < 0).any():
        raise InputError(f"cohort {first_true(empty)[0]} has no agent")
    if (mixed := types[cohorts] != problem.type_of).any():
        raise InputError(f"cohort {cohorts[first_true(mixed)]} has agents of several types; see problem.type_of")
    return cohorts.astype(np.int64) if cohorts.dtype.kind == "u" else cohorts


def check_mixtures(problem: Problem, cohorts: Ints, weights: Sequence[Floats], tables: Sequence[NDArray[Any]]) -> None:
    """Refuse weights or tables that do not fit their cohort."""
    randomised = tables[0].dtype.kind == "f"
    shapes = problem.type_shapes[_cohort_types(problem, cohorts, len(tables))].tolist()
    for cohort, (chances, table, shape) in enumerate(zip(weights, tables, shapes, strict=True)):
        if fault := _fault(chances, table, (problem.horizon, *shape), randomised=randomised):
            raise InputError(f"cohort {cohort}: {fault}")


def _cohort_types(problem: Problem, cohorts: Ints, n_cohorts: int) -> Ints:
    types = np.full(n_cohorts, -1)
    types[cohorts] = problem.type_of
    return types


def _fault(weights: Floats, tables: NDArray[Any], shape: tuple[int, ...], *, randomised: bool) -> str | None:
    if weights.ndim != 1 or not _are_distributions(weights):
        return "the weights must be probabilities that sum to 1"
    if tables.dtype.kind not in ("f" if randomised else "biu"):
        return "the tables of all cohorts must be integer actions, or all must be float probabilities"
    if tables.shape != (len(weights), *shape[: 2 + randomised]):
        return (
            f"{len(weights)} tables of {shape[:2]} integer actions or {shape} float probabilities are needed, "
            f"not {tables.dtype} of shape {tables.shape}"
        )
    if randomised and not _are_distributions(tables):
        return "the probabilities of each step and state must sum to 1"
    if not randomised and (tables.min() < 0 or tables.max() >= shape[-1]):
        _, step, state = at = first_true((tables < 0) | (tables >= shape[-1]))
        return f"step {step}, state {state} has action {tables[at]}; the actions are 0 to {shape[-1] - 1}"
    return None


def _are_distributions(chances: Floats) -> bool:
    return bool(chances.size and chances.min() >= 0 and np.abs(chances.sum(axis=-1) - 1).max() <= SUM_TOLERANCE)
