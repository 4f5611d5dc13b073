"""Rules for the source as a whole. import-linter checks the layers; see pyproject.toml."""

import ast
import doctest
import graphlib
import inspect
import re
import sys
import textwrap
import tomllib
from functools import cached_property
from importlib import import_module

import grimp
import pytest

from manual_support import skipped_without_torch
from support import ROOT

PUBLIC_MODULES = re.search(r"^modules=\((.*)\)", (ROOT / ".ci" / "site").read_text(), re.MULTILINE)[1].split()


def test_no_module_is_in_an_import_cycle():
    """import-linter compares siblings, and so misses a cycle through a package's own `__init__`."""
    graph = grimp.build_graph("mmdp_gym", cache_dir=None)
    for has_save in ("mmdp_gym.model.problem", "mmdp_gym.plans.plan"):
        graph.remove_import(importer=has_save, imported="mmdp_gym.files")
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


def test_every_imported_library_is_declared():
    """The extras bring many more into the tests' environment, which a plain install lacks."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [one for name, extra in project["optional-dependencies"].items() if name != "dev" for one in extra]
    declared = {re.match(r"[\w-]+", one)[0].replace("-", "_") for one in project["dependencies"] + extras}
    declared |= {"distributed", "llvmlite", "torch"}  # parts of dask, numba and stable-baselines3
    graph = grimp.build_graph("mmdp_gym", include_external_packages=True, cache_dir=None)
    imported = {module.partition(".")[0] for module in graph.modules} - {"mmdp_gym", *sys.stdlib_module_names}
    assert imported - declared <= {"PIL"}  # which is pillow


def public_members(cls):
    """The methods and properties that this package gives a class."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("mmdp_gym")]
    members = {name: member for base in ours for name, member in vars(base).items() if not name.startswith("_")}
    kinds = property | cached_property | classmethod | staticmethod
    return [name for name, member in members.items() if inspect.isfunction(member) or isinstance(member, kinds)]


def has_docstring(value):
    # A dataclass or a named tuple without one gets its signature instead.
    text = value.__doc__ if inspect.isclass(value) else inspect.getdoc(value)
    return bool(text) and not text.startswith(f"{getattr(value, '__name__', None)}(")


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_every_public_name_has_a_docstring(module):
    package = import_module(module)
    with skipped_without_torch():
        public = {name: getattr(package, name) for name in package.__all__ if callable(getattr(package, name))}
    for name, cls in list(public.items()):
        if inspect.isclass(cls):
            public |= {f"{name}.{member}": getattr(cls, member) for member in public_members(cls)}
    missing = [name for name, value in {module: package, **public}.items() if not has_docstring(value)]
    assert not missing, " ".join(missing)


def docstrings():
    """Of every module, class and function in the source, each with its place."""
    for path in sorted(path for folder in ("mmdp_gym", "envs", "planners") for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and (text := ast.get_docstring(node)):
                yield f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 1)}", text


def failures_in(place, docstring):
    """An example with a prompt must run as it stands, with its own imports. A plain block must be Python."""
    for block in re.findall(r"```python\n(.*?)```", docstring, re.DOTALL):
        compile(textwrap.dedent(block), place, "exec")
    examples = doctest.DocTestParser().get_doctest(docstring, {}, place, place, 0)
    return doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples).failed


def test_the_examples_in_docstrings_run_or_are_plain_code():
    assert [place for place, docstring in docstrings() if failures_in(place, docstring)] == []


def test_a_wrong_example_in_a_docstring_is_found():
    assert [failures_in("a test", text) for text in (">>> 1 + 1\n2", ">>> 1 + 1\n3", ">>> plan.value")] == [0, 1, 1]
    with pytest.raises(SyntaxError):
        failures_in("a test", "```python\nplan(\n```")


def test_the_checkouts_other_folders_are_not_in_the_package():
    with pytest.raises(ModuleNotFoundError):
        import_module("mmdp_gym.tests")
