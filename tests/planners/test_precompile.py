"""Child processes fill an empty cache from a list of signatures. A stale list costs only time, and is noticed here."""

import importlib
import inspect
import json
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

from mmdp_gym.kernels.cache import cache_folder
from mmdp_gym.planners import precompile, registry
from process_support import python_process
from support import ROOT

KERNELS = """
import collections
from mmdp_gym.kernels.compile import kernel
Pair = collections.namedtuple("Pair", "numbers factor")
scaled = kernel(lambda pair: pair.numbers[0] * pair.factor)
doubled = kernel(lambda x: 2 * x)
length = kernel(lambda x: len(x))
unused = kernel(lambda x: x)
"""
PAIR = ["listed:Pair", ["array", "float64", 1, "C", False], "int64"]
RIGHT = [
    ["listed:scaled", ["mine"], [PAIR]],
    ["listed:doubled", ["other", "mine"], ["int64"]],
    ["listed:unused", ["other"], ["int64"]],
]
STALE = [
    ["moved:scaled", ["mine"], [PAIR]],
    ["listed:renamed", ["mine"], ["int64"]],
    ["listed:scaled", ["mine"], [PAIR[:2]]],
    ["listed:scaled", ["mine"], [["listed:Gone", "int64"]]],
    ["listed:doubled", ["mine"], ["int64", "int64"]],
    ["listed:length", ["mine"], ["int64"]],
]


@pytest.fixture
def listed(tmp_path, monkeypatch):
    """A module of kernels, with an empty cache and two cores."""
    (tmp_path / "listed.py").write_text(KERNELS)
    (tmp_path / "signatures").write_text("\n".join(map(json.dumps, STALE + RIGHT)))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(precompile, "SIGNATURES", tmp_path / "signatures")
    monkeypatch.setattr(precompile, "thread_count", lambda: 2)
    monkeypatch.setattr(precompile, "_ready", set())
    yield importlib.import_module("listed")
    del sys.modules["listed"]


def test_children_compile_what_is_needed_and_stale_lines_do_no_harm(listed, monkeypatch):
    precompile.precompile(["mine"])
    results = listed.scaled(listed.Pair(np.ones(1), 3)), listed.doubled(2), listed.length(np.ones(5)), listed.unused(6)
    assert results == (3, 4, 5, 6)
    kernels = listed.scaled, listed.doubled, listed.length, listed.unused
    assert [bool(kernel.stats.cache_hits) for kernel in kernels] == [True, True, False, False]

    # A later run does not try the stale lines again.
    monkeypatch.setattr(precompile, "_ready", set())
    monkeypatch.setattr(precompile, "Child", pytest.fail)
    precompile.precompile(["mine"])


@pytest.mark.parametrize("trouble", ["no cache", "no interpreter", "frozen"])
def test_without_children_a_kernel_compiles_when_it_is_called(listed, monkeypatch, tmp_path, trouble):
    if trouble == "no cache":
        cache_folder().parents[1].write_text("a file is in the way")
    elif trouble == "no interpreter":
        monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    else:
        monkeypatch.setattr(sys, "frozen", True, raising=False)
    precompile.precompile(["mine"])
    assert (listed.doubled(2), bool(listed.doubled.stats.cache_hits)) == (4, False)


def test_the_recorded_signatures_fit_the_kernels():
    """If this fails, run .ci/record-kernels."""
    signatures = precompile.recorded()
    assert signatures
    for signature in signatures:
        assert set(signature.callers) <= {*registry.NAMES, precompile.MEASURING}
        parameters = inspect.signature(pkgutil.resolve_name(signature.kernel).py_func).parameters
        assert len(signature.arguments) == len(parameters), signature.kernel
        for kind, *members in (argument for argument in signature.arguments if isinstance(argument, list)):
            if kind not in ("array", "builtins:tuple"):
                assert len(members) == len(pkgutil.resolve_name(kind)._fields), kind


@pytest.mark.slow
def test_the_planners_call_no_kernel_that_is_not_recorded():
    with python_process(ROOT / ".ci" / "record-kernels", "--check", stderr=subprocess.PIPE) as process:
        errors = process.communicate()[1]
    assert process.returncode == 0, errors
