"""A plan in an archive, beside its problem. The kernels index by its tables unchecked, so loading checks them all."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.files.archive import Archive, damaged, require
from mmdp_gym.files.json_values import Node
from mmdp_gym.files.source import within
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.calibration import Calibration
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.plans.mixture_checks import SUM_TOLERANCE
from mmdp_gym.plans.plan import Plan, as_of_earlier_release
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.status import Iteration, Status

_ACTION_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_FLOAT_TYPES = ("float64", "float32")


def pack_plan(plan: Plan, version: int) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The plan's part of the header, and its arrays. Floats go in arrays, since JSON has no NaN or infinity."""
    policies = plan.policies
    header: dict[str, Any] = {
        "planner": plan.planner,
        "status": str(plan.status),
        "note": plan.note,
        "joint": bool(plan.joint),
        "cohorts": len(policies.first) - 1,
        "iterations": len(plan.history),
        "has_grants": plan.cohort_grants is not None,
        "alpha_shape": None if plan.alpha is None else np.shape(plan.alpha),
    }
    if plan.calibration:
        header["calibration"] = asdict(plan.calibration)
    if version >= 4:
        header["guarantee"] = asdict(plan.guarantee) if plan.guarantee else None
        header["first_step"] = plan.first_step
    arrays: dict[str, NDArray[Any]] = {
        "cohort_of": policies.cohort_of.astype(np.int32),
        "mixture_sizes": np.diff(policies.first).astype(np.int32),
        "weights": policies.weights.astype(np.float64),
        "entries": policies.entries,
        "bound_and_seconds": np.array([plan.bound, plan.seconds], np.float64),
        "history": np.array(plan.history, np.float64),
    }
    for name, optional in (("alpha", plan.alpha), ("grants", plan.cohort_grants)):
        if optional is not None:
            arrays[name] = np.asarray(optional, np.float64)
    if plan.history and len(plan.training_steps) == len(plan.history):  # older releases pass over it
        arrays["training_steps"] = np.array(plan.training_steps, np.int64)
    return header, arrays


def unpack_plan(archive: Archive, problem: Problem) -> Plan:
    header = archive.header["plan"].fields(
        ("planner", "status", "note", "joint", "cohorts", "iterations", "has_grants", "alpha_shape"),
        ("calibration", "guarantee", "first_step"),
    )
    n_cohorts = header["cohorts"].whole(1, problem.n_agents)
    bound, seconds = archive.array("bound_and_seconds", "float64", 2).tolist()
    history = archive.array("history", "float64", header["iterations"].size("iterations", least=0), 4)
    grants = None
    if header["has_grants"].flag():
        grants = archive.array("grants", "float64", n_cohorts, problem.horizon, len(problem.resources))
        require("grants", grants > -np.inf, "amounts")
    is_learned = archive.has("training_steps", "int64")
    plan = Plan(
        _policies(archive, problem, n_cohorts),
        planner=header["planner"].text(),
        status=Status(header["status"].choice("status", [str(status) for status in Status])),
        bound=bound,
        history=tuple(map(Iteration._make, history.tolist())),
        seconds=seconds,
        alpha=_alpha(archive, header["alpha_shape"], len(problem.limits)),
        joint=header["joint"].flag(),
        cohort_grants=grants,
        note=header["note"].text(),
        calibration=_calibration(header["calibration"]) if "calibration" in header else None,
        training_steps=tuple(archive.array("training_steps", "int64", len(history)).tolist()) if is_learned else (),
    )
    if "first_step" in header:
        plan = replace(plan, first_step=header["first_step"].whole(0))
    if "guarantee" not in header:
        return as_of_earlier_release(plan)
    guarantee = _guarantee(header["guarantee"])
    return plan if guarantee == plan.guarantee else replace(plan, guarantee=guarantee)


def _guarantee(node: Node) -> Guarantee | None:
    if node.value is None:
        return None
    stated = node.fields(("promise", "alpha", "joint", "allowance", "budget_left", "is_fallback"))
    promise = stated["promise"].choice("promise", [str(promise) for promise in Promise])
    alpha, allowance, left = (
        None if stated[key].value is None else stated[key].number(0) for key in ("alpha", "allowance", "budget_left")
    )
    joint = stated["joint"].flag()
    is_fallback = stated["is_fallback"].flag()
    with within(node.place):
        return Guarantee(promise, alpha, joint, allowance=allowance, budget_left=left, is_fallback=is_fallback)


def _calibration(node: Node) -> Calibration:
    evidence = node.fields(("days", "overloads", "model_risk", "margin", "confidence"))
    return Calibration(
        days=evidence["days"].whole(),
        overloads=evidence["overloads"].number(0, 1),
        model_risk=evidence["model_risk"].number(0, 1),
        margin=evidence["margin"].text(),
        confidence=None if evidence["confidence"].value is None else evidence["confidence"].number(0, 1),
    )


def _alpha(archive: Archive, shape: Node, n_constraints: int) -> Floats | float | None:
    if shape.value is None:
        return None
    if shape.value not in ([], [1], [n_constraints]):
        shape.expected("the shape of one number, or of one for each constraint")
    alpha = archive.array("alpha", "float64", *map(int, shape.value))
    require("alpha", (alpha >= 0) & (alpha <= 1), "probabilities")
    return alpha if alpha.ndim else float(alpha)


def _policies(archive: Archive, problem: Problem, n_cohorts: int) -> Policies:
    cohort_of = archive.array("cohort_of", "int32", problem.n_agents)
    require("cohort_of", (cohort_of >= 0) & (cohort_of < n_cohorts), "cohorts")
    types = np.full(n_cohorts, -1)
    types[cohort_of] = problem.type_of
    if (types < 0).any():
        damaged("cohort_of", f"gives cohort {np.argmin(types)} no agent")
    require("cohort_of", types[cohort_of] == problem.type_of, "cohorts whose agents are of one type")

    mixture_sizes = archive.array("mixture_sizes", "int32", n_cohorts)
    require("mixture_sizes", mixture_sizes >= 1, "positive numbers")
    first = offsets(mixture_sizes)
    weights = archive.array("weights", "float64", int(first[-1]))
    _require_distributions("weights", weights, first[:-1])

    n_states, n_actions = problem.type_shapes[types].T
    rows = mixture_sizes * n_states * problem.horizon  # below 2**31 * 10**9, so this does not overflow
    randomised = any(archive.has("entries", dtype) for dtype in _FLOAT_TYPES)
    lengths = rows * n_actions if randomised else rows
    entries = archive.array("entries", _FLOAT_TYPES if randomised else _ACTION_TYPES, sum(lengths.tolist()))
    if randomised:
        _require_distributions("entries", entries, offsets(np.repeat(n_actions, rows))[:-1])
    else:
        starts = offsets(lengths)[:-1]
        valid = (np.minimum.reduceat(entries, starts) >= 0) & (np.maximum.reduceat(entries, starts) < n_actions)
        if not valid.all():
            damaged("entries", f"gives cohort {np.argmin(valid)} an action that it does not have")
    return Policies(problem, cohort_of, first, weights, entries)


def _require_distributions(name: str, values: Floats, starts: Ints) -> None:
    require(name, (values >= 0) & (values <= 1 + SUM_TOLERANCE), "probabilities")
    sums = np.add.reduceat(values, starts, dtype=np.float64)
    if (wrong := np.abs(sums - 1) > SUM_TOLERANCE).any():
        damaged(name, f"has probabilities from entry {starts[np.argmax(wrong)]} on that do not sum to 1")
