import csv

import pytest

from mmdp_gym.experiments.paper import figures, reproduction
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.sweep.runs import Run
from support import REFERENCE


@pytest.mark.parametrize("full", [False, True])
def test_each_setting_runs_every_series_and_every_point_of_the_table(tmp_path, full):
    result = Result("", status="optimal", expected_value=1, max_violation_probability=1, plan_seconds=1)
    rows = [Run.at(cell.coordinates, result) for cell in reproduction.cells(full=full)]
    assert {reproduction._measured(point, rows) for point in reproduction._POINTS} == {"1", "100"}
    panels = [(2, domain, figures._FIGURE_2) for domain in ("lottery", "tcl", "maze")]
    for figure, domain, series in [*panels, (3, "tcl", figures._FIGURE_3), (4, "advertising", figures._FIGURE_4)]:
        own = figures.runs_of(figure, domain, rows)
        assert sum(len(one.among(own)) for one in series) == len(own)
        assert all(len(one.among(own)) >= 2 for one in series)


@pytest.mark.parametrize(
    ("optimum", "status", "value", "percent"),
    [(4, "optimal", 1, 25), (-10, "optimal", -40, 25), (0, "optimal", 0, None), (4, "time limit", 1, None)],
)
def test_values_and_costs_are_normalised_to_the_optimum(optimum, status, value, percent):
    def run(agents, planner, status, value):
        return Run({"agents": agents}, 0, Result(planner, 0.05, status=status, expected_value=value))

    runs = [run(4, "cg", "optimal", 99), run(8, "cg", status, optimum)]
    assert figures.percent_of_optimum(run(8, "dynamic", "converged", value), runs) == percent


def test_the_quoted_values_are_the_papers():
    if not (path := REFERENCE / "paper-figures.csv").exists():
        pytest.skip("the paper's values are not here")
    with path.open() as file:
        paper = {tuple(row[:5]): float(row[5]) for row in list(csv.reader(file))[1:]}
    metrics = {"% of CG": "value_pct", "value": "value", "risk": "violation", "seconds": "runtime_s"}
    algorithms = {
        2: {
            figures.CG: "CMDP",
            figures.MILP: "MILP",
            figures.LDD_GAPS: "LDD+GAPS",
            figures.HOEFFDING: "Hoeffding_CMDP_0.05",
            figures.DYNAMIC: "Dynamic_CG_0.005",
        },
        3: {figures.PRUNED: "CG", figures.UNPRUNED: "CG_no_pruning"},
        4: {figures.CG: "CG", figures.HOEFFDING: "Hoeffding_CG_0.05", figures.BUDGET_DYNAMIC: "Dynamic_CG_0.05"},
    }
    for figure, domain, x, series, measure, quoted in reproduction._POINTS:
        if quoted is not None:
            key = str(figure), "tcl_n100" if figure == 3 else domain, metrics[measure], algorithms[figure][series]
            assert quoted == pytest.approx(paper[*key, str(x)], rel=0.01)
