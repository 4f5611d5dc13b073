"""A user's own classes, from files and from modules."""

import copy
import dataclasses
import operator
import pickle
import sys
from contextlib import closing
from functools import partial

import pytest

from mmdp_gym import InputError
from mmdp_gym.planners import Dynamic
from mmdp_gym.planners.base import Planner
from mmdp_gym.runtime.plugins import load_reference, source_digest, split_reference
from mmdp_gym.runtime.processes import Child

SOURCE = """
from __future__ import annotations
import enum
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar
from mmdp_gym.planners.base import Planner

class Tariff(enum.Enum):
    PEAK = 3

@dataclass(frozen=True)
class Mine(Planner):
    name: ClassVar[str] = "mine"
    price: float = 1
    tariff: Tariff = Tariff.PEAK

    @cached_property
    def charge(self):
        return self.price * self.tariff.value

    def _plan(self, problem, clock): ...

class Unfinished(Planner): ...
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(SOURCE)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("mine.py:Mine", ("mine.py:Mine", "")),
        (r"C:\my work\mine.py:Mine:price=2:data=D:\x.py:y", (r"C:\my work\mine.py:Mine", r"price=2:data=D:\x.py:y")),
        ("C:mine.py:Mine", ("C:mine.py:Mine", "")),
        ("lab.planners:Mine:price=2", ("lab.planners:Mine", "price=2")),
        ("dynamic:alpha=0.1", None),
        ("dynamic", None),
        (r"C:\plans\my.plan", None),
    ],
)
def test_a_reference_is_parted_from_its_settings(text, parts):
    assert split_reference(text) == parts


def test_an_instance_runs_in_a_process_that_cannot_see_its_file(tmp_path):
    mine = load_reference("mine.py:Mine", Planner)
    assert load_reference(f"{tmp_path / 'mine.py'}:Mine", Planner) is mine
    assert [field.name for field in dataclasses.fields(mine)] == ["time_limit", "price", "tariff"]
    planner = mine(price=2)
    (tmp_path / "mine.py").unlink()
    assert pickle.loads(pickle.dumps(planner)) == copy.deepcopy(planner) == planner
    with closing(Child()) as child:
        assert child.call(partial(operator.attrgetter("charge"), planner)) == 6
        assert child.call(partial(dataclasses.replace, planner, price=5)) == mine(price=5)


def test_an_edit_gives_a_new_class_and_a_new_digest(tmp_path):
    before = load_reference("mine.py:Mine", Planner)
    digest = source_digest(before)
    (tmp_path / "mine.py").write_text(SOURCE.replace("PEAK = 3", "PEAK = 4"))
    after = load_reference("mine.py:Mine", Planner)
    assert (before().charge, after().charge) == (3, 4)
    assert source_digest(before) == digest != source_digest(after)
    assert source_digest(Dynamic) == ""


def test_a_file_imports_its_neighbours_and_the_digest_covers_its_bases(tmp_path):
    (lab := tmp_path / "lab").mkdir()
    (lab / "lab_base.py").write_text(SOURCE)
    (lab / "derived.py").write_text("from lab_base import Mine\nclass Derived(Mine): ...")
    derived = load_reference("derived.py:Derived", Planner, lab)
    assert derived.__base__ is load_reference("lab_base:Mine", Planner, lab)
    digest = source_digest(derived)
    (lab / "lab_base.py").write_text(SOURCE + "# edited")
    assert source_digest(derived) != digest


@pytest.mark.parametrize("reference", ["entry.py:Mine", "entry:Mine"])
def test_the_digest_follows_imports_and_nothing_else(reference, tmp_path):
    (tmp_path / "entry.py").write_text(SOURCE + "def later():\n    import helper, numpy")
    (tmp_path / "helper.py").write_text("import entry\nfrom tools.deep import x")
    (tmp_path / "tools").mkdir()
    plugin = load_reference(reference, Planner)
    digests = [source_digest(plugin)]
    for name in ("tools/deep.py", "helper.py", "unrelated.py"):
        with open(tmp_path / name, "a") as file:
            file.write("\nx = 1")
        digests.append(source_digest(plugin))
    assert digests[0] != digests[1] != digests[2] == digests[3]


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        ("mine.py", "", r"must be path/to/file\.py:Class or package\.module:Class"),
        ("absent.py:Mine", "", r"cannot read .*absent\.py: No such file"),
        ("no_such.package:Mine", "", r"there is no module no_such\.package"),
        ("mine.py:Mien", "", r"mine\.py has no Mien; it has Mine$"),
        ("mine.py:Tariff", "", r"mine\.py:Tariff must be a subclass of Planner"),
        ("mine.py:Unfinished", "", "must define _plan"),
        ("faulty.py:Mine", "\nx = (", r"cannot load faulty\.py: SyntaxError: .*faulty\.py, line 2"),
        ("faulty.py:Mine", "\n\n1 / 0", r"ZeroDivisionError: division by zero \(faulty\.py, line 3\)"),
        ("faulty.py:Mine", "raise SystemExit(2)", r"SystemExit: 2 \(faulty\.py, line 1\)"),
        ("faulty:Mine", "import absent_library", r"cannot import faulty: .*'absent_library' \(faulty\.py, line 1\)"),
    ],
)
def test_a_bad_reference_is_explained(text, code, message, tmp_path):
    (tmp_path / "faulty.py").write_text(code)
    with pytest.raises(InputError, match=message):
        load_reference(text, Planner)
