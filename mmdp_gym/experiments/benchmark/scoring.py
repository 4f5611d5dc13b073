"""From the rows of the benchmark's runs to verdicts, scores and intervals."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter

from mmdp_gym.experiments.averages import grouped, mean_and_margin
from mmdp_gym.experiments.benchmark.suite import Reference, read_references
from mmdp_gym.experiments.result import Result, Row
from mmdp_gym.experiments.verdicts import Verdict, judge_risk
from mmdp_gym.runtime.status import relative_gap


def judge(run: Row, references: Mapping[str, Reference] | None = None) -> Row:
    """The `verdict`, `value`, `risk` and `score` of one run. A run without a result has its status as the verdict."""
    result = Result.from_row(run)
    if result.failed or (value := result.value) is None:
        return {"verdict": run["status"], "value": None, "risk": None, "score": None}
    verdict, risk = judge_risk(result, run["alpha"], run["joint"])
    best_known = (references or read_references())[run["instance"]].best_known
    earned = score(value, best_known) if verdict is Verdict.WITHIN else None
    return {"verdict": str(verdict), "value": value, "risk": risk, "score": earned}


def score(value: float, best_known: float) -> float:
    """100 less the percentage by which a value falls short of the best known one, and at least 0.

    So half the reward and twice the cost both score 50, and a new record scores over 100.
    """
    return max(0.0, 100 * (1 - (best_known - value) / (max(abs(best_known), abs(value)) or 1)))


def by_instance(runs: Iterable[Row], references: Mapping[str, Reference]) -> list[Row]:
    """A row for each instance and planner, over the seeds of its judged runs."""
    return [
        _instance_row(group, references[group[0]["instance"]])
        for group in grouped(runs, itemgetter("instance", "planner"))
    ]


def _instance_row(runs: Sequence[Row], reference: Reference) -> Row:
    results = [run for run in runs if run["value"] is not None]
    unscored = Counter(run["verdict"] for run in runs if run["score"] is None)
    verdict = ", ".join(
        name if count == len(runs) else f"{name} {count}/{len(runs)}" for name, count in unscored.items()
    )
    value, value_margin = mean_and_margin([run["value"] for run in results])
    earned, score_margin = _mean_score([run["score"] for run in runs])
    decentralised = _decentralised(runs)
    bound_applies = decentralised and not unscored
    return {
        **{key: runs[0][key] for key in ("instance", "planner", "alpha", "joint")},
        "seeds": len(runs),
        "verdict": verdict or str(Verdict.WITHIN),
        "decentralised": decentralised,
        "value": value,
        "value_margin": value_margin,
        "risk": max((run["risk"] for run in results), default=None),
        "score": earned,
        "score_margin": score_margin,
        "best_known": reference.best_known,
        "bound": reference.bound,
        "gap": relative_gap(value, reference.bound) if value is not None and bound_applies else None,
        "plan_seconds": mean_and_margin([run["plan_seconds"] or 0.0 for run in results])[0],
    }


def by_planner(runs: Iterable[Row]) -> list[Row]:
    """A row for each planner. Each seed gives one mean over the instances, and the interval is over those."""
    rows = []
    for own in grouped(runs, itemgetter("planner")):
        earned, margin = _mean_score(
            [_mean_score([run["score"] for run in one])[0] for one in grouped(own, itemgetter("seed"))]
        )
        row = {"planner": own[0]["planner"], "decentralised": _decentralised(own), "score": earned}
        row |= {"score_margin": margin, "runs": len(own), "scored_runs": sum(run["score"] is not None for run in own)}
        rows.append(row)
    return rows


def _mean_score(scores: Sequence[float | None]) -> tuple[float | None, float | None]:
    """A run without a score counts as 0, so that failing where it is hard gains nothing."""
    if all(earned is None for earned in scores):
        return None, None
    return mean_and_margin([earned or 0.0 for earned in scores])


def _decentralised(runs: Sequence[Row]) -> bool | None:
    known = [run["decentralised"] for run in runs if run["decentralised"] is not None]
    return all(known) if known else None
