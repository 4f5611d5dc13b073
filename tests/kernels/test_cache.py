"""The cache never serves a stale kernel, and no trouble with it is fatal.

Importing a kernel's files anew stands for a later run: numba keeps nothing of the old dispatcher.
"""

import errno
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import mmdp_gym.kernels
import mmdp_gym.planners
from mmdp_gym.kernels import cache
from mmdp_gym.kernels.cache_key import kernel_digest
from mmdp_gym.kernels.compile import kernel
from process_support import python_process

HEADER = """
import collections, enum, numba, numpy as np
from mmdp_gym.kernels.compile import kernel, subroutine
"""


class Project:
    """A package with a kernel in one file, which reads `thing` from another."""

    def __init__(self, folder):
        self.folder = folder / "cached"
        self.folder.mkdir()

    def write(self, definition, expression):
        (self.folder / "other.py").write_text(HEADER + definition)
        imports = "import cached.other\nfrom cached.other import thing\n"
        (self.folder / "main.py").write_text(f"{HEADER}{imports}@kernel\ndef answer(x):\n    return {expression}")

    def load(self):
        self.forget()
        importlib.invalidate_caches()
        return importlib.import_module("cached.main").answer

    def forget(self):
        for name in ("cached", "cached.main", "cached.other"):
            sys.modules.pop(name, None)

    def run(self):
        """The kernel's result, and whether it came from the cache."""
        answer = self.load()
        return answer(1), bool(answer.stats.cache_hits)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    project = Project(tmp_path)
    project.write("thing = 2", "x * thing")
    yield project
    project.forget()


def entries():
    return sorted(cache.cache_folder().iterdir())


CALLEE = "@subroutine\ndef thing(x):\n    return x * "
READS = {
    "constant": ("thing = {}", "x * thing"),
    "through a package": ("thing = {}", "x * cached.other.thing"),
    "in a comprehension": ("thing = {}", "[thing for _ in range(x)][0]"),
    "subroutine": (CALLEE + "{}", "thing(x)"),
    "constant of a subroutine": ("FACTOR = {}\n" + CALLEE + "FACTOR", "thing(x)"),
    "default": ("@subroutine\ndef thing(x, factor={}):\n    return x * factor", "thing(x)"),
    "closure": ("def make(k):\n    return subroutine(lambda x: x * k)\nthing = make({})", "thing(x)"),
    "array in a tuple": ("thing = (np.zeros(2000),)\nthing[0][999] = {}", "thing[0][999 * x]"),
    "enum": ("class thing(enum.IntEnum):\n    COLUMN = {}", "x * thing.COLUMN"),
    "named tuple": ("thing = collections.namedtuple('thing', {{2: 'a b', 3: 'b a'}}[{}])", "thing(2 * x, 3 * x).a"),
    "numba type": ("thing = {{2: numba.int16, 3: numba.int32}}[{}]", "min(3, np.empty(x, thing).itemsize)"),
}


@pytest.mark.parametrize(("definition", "expression"), READS.values(), ids=READS)
def test_a_change_in_another_file_gives_the_new_result(project, definition, expression):
    project.write(definition.format(2), expression)
    assert [project.run(), project.run()] == [(2, False), (2, True)]
    project.write(definition.format(3), expression)
    assert project.run() == (3, False)


def test_what_the_key_cannot_describe_is_not_stored(project):
    project.write("@numba.extending.register_jitable\ndef thing(x):\n    return 2 * x", "thing(x)")
    assert [project.run(), project.run()] == [(2, False), (2, False)]


def test_the_order_of_an_arguments_fields_counts(project):
    for fields, expected in [("a b", 1), ("b a", 2)]:
        project.write(f"thing = collections.namedtuple('thing', {fields!r})", "x.a")
        answer = project.load()
        assert answer(sys.modules["cached.other"].thing(1, 2)) == expected


def test_compiler_options_count(project, monkeypatch):
    digests = {kernel_digest(numba.njit(project.load().py_func, fastmath=fast)) for fast in (False, True)}
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert len({*digests, kernel_digest(numba.njit(project.load().py_func, fastmath=True))}) == 3


def test_a_later_process_loads_the_kernel_and_nothing_is_written_beside_the_source(project):
    project.run()
    script = "from cached.main import answer; print(answer(1), len(answer.stats.cache_hits))"
    with python_process("-B", "-c", script, cwd=project.folder.parent, stdout=subprocess.PIPE) as later:
        assert later.stdout.read().split() == ["2", "1"]
    assert sorted(path.name for path in project.folder.rglob("*")) == ["main.py", "other.py"]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:-100], lambda content: content[:2000] + bytes(99) + content[2099:]],
    ids=["emptied", "truncated", "overwritten"],
)
def test_a_damaged_entry_is_replaced(project, damage):
    project.run()
    (entry,) = entries()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [project.run(), project.run()] == [(2, False), (2, True)]


def test_a_folder_that_cannot_be_made_costs_only_compiling(project, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way, which stops root too")
    assert [project.run(), project.run()] == [(2, False), (2, False)]


def test_a_full_disk_leaves_no_half_written_entry(project, monkeypatch):
    def write_some(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert project.run() == (2, False)
    assert entries() == []


@pytest.mark.parametrize("part", ["compiler.CompileResult._reduce", "compiler.CompileResult._rebuild"])
def test_a_part_of_numba_that_is_gone_costs_only_compiling(project, monkeypatch, part):
    monkeypatch.delattr(f"numba.core.{part}")
    assert [project.run(), project.run()] == [(2, False), (2, False)]


def test_a_cache_that_numba_asks_in_another_way_is_left_in_place(project, monkeypatch, caplog):
    monkeypatch.setattr("numba.core.caching.NullCache.load_overload", lambda self, sig, context, flags=None: None)
    cache._warn_of_no_cache.cache_clear()
    assert [project.run(), project.run()] == [(2, False), (2, False)]
    assert caplog.text.count("every run compiles") == 1


def test_kernels_run_where_the_names_in_numba_have_moved(project):
    script = """
import pytest
with pytest.MonkeyPatch.context() as patch:  # only while we load, since numba itself still needs them
    for name in ("compiler_lock.global_compiler_lock", "cpu.CPUTargetOptions"):
        patch.delattr(f"numba.core.{name}")
    import mmdp_gym.kernels.compile
from cached.main import answer
print(answer(1), "no_cfunc_wrapper" in answer.targetoptions)
"""
    with python_process("-B", "-c", script, cwd=project.folder.parent, stdout=subprocess.PIPE) as later:
        assert later.stdout.read().split() == ["2", "False"]


def test_the_least_recently_used_entries_make_room(project, monkeypatch):
    project.run()
    (in_use,) = entries()
    size = in_use.stat().st_size
    os.utime(in_use, (0, 0))
    for age, name in enumerate(["abandoned.draft", "older", "newer"], 1):
        in_use.with_name(name).write_bytes(bytes(size))
        os.utime(in_use.with_name(name), (age, age))
    assert project.run() == (2, True)

    monkeypatch.setattr(cache, "_MAX_BYTES", int(3.5 * size))
    project.write("thing = 3", "x * thing")
    project.run()
    assert len(entries()) == 3
    assert {in_use, in_use.with_name("newer")} < set(entries())


def test_every_kernel_of_the_package_can_be_stored():
    packages = mmdp_gym.kernels, mmdp_gym.planners
    names = [
        module.name
        for package in packages
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    ]
    members = [member for name in names for member in vars(importlib.import_module(name)).values()]
    kernels = {member for member in members if isinstance(member, type(kernel(lambda: 0)))}
    assert len({kernel_digest(member) for member in kernels}) == len(kernels) > 0
