"""Rules for the source as a whole. import-linter checks the layers; see pyproject.toml."""

import graphlib
import inspect
import re
import sys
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


def test_the_checkouts_other_folders_are_not_in_the_package():
    with pytest.raises(ModuleNotFoundError):
        import_module("mmdp_gym.tests")
