"""Finds `envs` and `planners` in a checkout without symbolic links, as git makes them on Windows.

There the two folders lie beside the package. A wheel has them inside it, and other checkouts have links to them.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parent


class _SiblingFinder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in ("mmdp_gym.envs", "mmdp_gym.planners"):
            return PathFinder.find_spec(name, [str(_PACKAGE.parent)])
        return None


if not (_PACKAGE / "planners" / "__init__.py").is_file() and (_PACKAGE.parent / "pyproject.toml").is_file():
    sys.meta_path.insert(0, _SiblingFinder())
