import codecs
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmdp_gym import InputError
from mmdp_gym.experiments.sweep.grid import read_grid
from support import ROOT, random_problem

BASE = 'domains = ["lottery"]\nplanners = ["dynamic"]\n'


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "grid.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_grid(str(tmp_path / "grid.toml"))

    return read_text


def test_the_example_is_a_full_grid():
    cells = read_grid(str(ROOT / "examples" / "sweep.toml"))
    assert len({tuple(cell.coordinates.values()) for cell in cells}) == len(cells) == 48
    assert len({cell.key for cell in cells}) == 40  # cg takes no alpha, so it runs once for both


def test_grids_inherit_and_override(read):
    cells = read(
        f"{BASE}seeds = 7\nset.prize = 2\n[[grid]]\nsizes = [3, 3]\n"
        '[[grid]]\nplanners = "cg:gap=0.5"\ntime_limit = 9\nset.limit = [1, 2]\n'
    )
    assert [(cell.source.n_agents, cell.source.prize, cell.source.limit) for cell in cells] == [
        (3, 2, 1),
        (10, 2, 1),
        (10, 2, 2),
    ]
    assert (cells[0].entrant.planner.seed, cells[0].source.instance_seed) == (7, 7)
    assert (cells[1].entrant.planner.gap, cells[1].entrant.planner.time_limit) == (0.5, 9)


@pytest.mark.parametrize(
    "change",
    ["sizes = 11", "alphas = 0.1", "seeds = 1", "episodes = 5", "joint = true", "time_limit = 3", "set.prize = 2"],
)
def test_whatever_changes_the_result_changes_the_key(read, change):
    assert read(BASE + change)[0].key != read(BASE)[0].key


@pytest.mark.parametrize("change", ["timeout = 5", "sizes = [10, 20]", "alphas = 0.05", "set.prize = 1", "steps = 5"])
def test_nothing_else_does(read, change):
    assert read(BASE + change)[0].key == read(BASE)[0].key


def test_a_problem_file_is_found_beside_the_grid_and_known_by_its_content(read, tmp_path):
    keys = []
    for seed in (0, 1):
        random_problem(seed).save(tmp_path / "own.json")
        (cell,) = read('domains = "own.json"\nplanners = "cg"')
        assert cell.source == random_problem(seed)
        keys.append(cell.key)
    assert keys[0] != keys[1]


@pytest.mark.parametrize("data", [codecs.BOM_UTF8 + BASE.encode(), BASE.replace("\n", "\r\n").encode("utf-16")])
def test_files_as_windows_saves_them(read, data):
    assert read(data) == read(BASE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "domains is missing"),
        ("domains = [tcl]", "line 1"),
        (BASE + "seeds =\u00a01", r"'seeds =\xa01'"),
        (BASE + "seed = 1", "did you mean 'seeds'"),
        (BASE + "sizes = []", "sizes is empty"),
        (BASE + "sizes = [2.5]", "each of sizes"),
        (BASE + "alphas = [0,05]", "line 3"),
        (BASE + "alphas = [5]", "alpha must be"),
        (BASE + "seeds = [[1]]", "seed must be"),
        (BASE + "episodes = [10]", "episodes must be"),
        (BASE + "episodes = 1_000_000_000_000", "episodes is too large"),
        (BASE + "sizes = [5, 100_000_000]", "sizes is too large"),
        (BASE + "horizons = 1_000_000_000", "horizons is too large"),
        (BASE + "timeout = 0", "timeout must be"),
        (BASE + 'joint = "no"', "joint must be"),
        (BASE + "set = 3", "set must be a table"),
        (BASE + "set.n_agents = 3", "give sizes"),
        (BASE + "set.price = 3", "did you mean 'prize'"),
        (BASE + "set.limit = -1", "limit must be"),
        (BASE + "[set]\nprize = 1\nepisodes = 5", "above the line"),
        (BASE + "[grid]\nsizes = 2", "double brackets"),
        (BASE + "[[grid]]\n[[grid]]\nplanners = ['cg', 3]", "grid 2: planners must be"),
        (BASE + f"sizes = {list(range(1, 1002))}\nseeds = {list(range(1000))}", "too large"),
    ],
    ids=lambda value: value[-24:],
)
def test_mistakes_are_named(read, text, cause):
    with pytest.raises(InputError, match=r"grid\.toml: ") as error:
        read(text)
    assert cause in str(error.value)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.integers(0, 300), st.integers(0, 12), st.text("[]{}\"',.=-\n 019e", max_size=3))
def test_an_altered_file_is_read_or_refused(tmp_path_factory, position, length, insertion):
    text = (ROOT / "examples" / "sweep.toml").read_text()
    path = Path(tmp_path_factory.getbasetemp(), "altered.toml")
    path.write_text(text[:position] + insertion + text[position + length :])
    try:
        outcome = read_grid(str(path))
    except InputError as error:
        outcome = str(error).startswith(str(path))
    assert outcome
