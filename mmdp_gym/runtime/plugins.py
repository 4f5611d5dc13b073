"""A user's own classes, named as `path/to/file.py:Class` or `package.module:Class`.

An instance of a class from a file carries the file's text when it is pickled. So a child process or a Dask worker runs
the very code that was loaded here, even if the file has changed since, or is on another machine.
"""

import ast
import copyreg
import hashlib
import importlib
import inspect
import os
import pickle
import re
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from mmdp_gym.errors import InputError

_Base = TypeVar("_Base")

# A file's path ends at ".py:", so it may hold colons of its own, as after a drive letter.
_REFERENCE = re.compile(r"(?P<place>.+?\.py|[^\W\d][\w.]*):(?P<name>[^\W\d]\w*)(?::(?P<rest>.*))?", re.DOTALL)
_NOT_THE_USERS = {"mmdp_gym", *sys.stdlib_module_names}

_loading = threading.RLock()


@dataclass(frozen=True)
class _PluginFile:
    path: str
    content: bytes

    def __reduce__(self) -> tuple[object, ...]:
        return _run_file, (self.path, self.content)


_files_by_module: dict[str, _PluginFile] = {}


@dataclass(frozen=True)
class OwnObject:
    """Something in a user's code that is no class. It travels by name, so even a lambda can; its repr is a key."""

    name: str
    digest: str
    module: str = field(repr=False)
    file: _PluginFile | None = field(repr=False)

    def load(self) -> Any:
        """The object itself."""
        return getattr(importlib.import_module(self.module), self.name)


def split_reference(text: str) -> tuple[str, str] | None:
    """Part a reference from what follows it.

    Args:
        text: such as `mine.py:FlatRate:price=2`.

    Returns:
        The reference and the rest, such as `("mine.py:FlatRate", "price=2")`. None if it starts with no reference.
    """
    match = _REFERENCE.fullmatch(text.strip())
    return (f"{match['place']}:{match['name']}", match["rest"] or "") if match else None


def load_reference(text: str, base_class: type[_Base], folder: Path | None = None) -> type[_Base]:
    """Load a user's class. This runs the user's code.

    Args:
        text: `path/to/file.py:Class` or `package.module:Class`. A file may import the modules beside it.
        base_class: what the class must derive from.
        folder: where a relative path starts, and a module that is not installed lies. The current one by default.

    Returns:
        The class. It is the same object on every call, for as long as its file stays the same.

    Raises:
        InputError: the code cannot be found or fails to run, or it has no such class.
    """
    module, place, name = _open_reference(text, folder)

    def fits(value: object) -> bool:
        return isinstance(value, type) and issubclass(value, base_class)

    if not hasattr(module, name):
        choices = [key for key, value in vars(module).items() if fits(value) and not inspect.isabstract(value)]
        known = f"it has {', '.join(choices)}" if choices else f"it has no subclass of {base_class.__name__}"
        raise InputError(f"{place} has no {name}; {known}")
    found: type[_Base] = getattr(module, name)
    if not fits(found):
        raise InputError(f"{place}:{name} must be a subclass of {base_class.__name__}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise InputError(f"{place}:{name} must define {', '.join(missing)}")
    return found


def find_object(text: str, folder: Path | None = None) -> OwnObject | None:
    """What a reference names, as for `load_reference`; None if that is a class, or missing."""
    module, _, name = _open_reference(text, folder)
    if isinstance(getattr(module, name, type), type):
        return None
    file = _files_by_module.get(module.__name__)
    # Two modules of one package, or two files that import each other, have the same sources.
    digest = f"{Path(file.path).name if file else module.__name__} {_digest_of_modules({module.__name__})}"
    return OwnObject(name, digest, module.__name__, file)


def _open_reference(text: str, folder: Path | None) -> tuple[ModuleType, str, str]:
    """The module, its place as the user wrote it, and the name in it."""
    match = _REFERENCE.fullmatch(text.strip())
    if not match or match["rest"] is not None:
        raise InputError(f"{text!r} must be path/to/file.py:Class or package.module:Class")
    load = _load_file if match["place"].endswith(".py") else _load_module
    return load(match["place"], folder or Path()), match["place"], match["name"]


def source_digest(plugin: type) -> str:
    """Stand for the code of a class, so that results from before an edit are not reused.

    Args:
        plugin: any class.

    Returns:
        A digest of the files or packages that define the class and its bases, and of the modules beside them that they
        import. It is empty for this package's classes, which its version stands for.
    """
    return _digest_of_modules({ancestor.__module__ for ancestor in plugin.__mro__})


def _digest_of_modules(names: set[str]) -> str:
    top_names = {name.partition(".")[0] for name in names} - _NOT_THE_USERS
    sources: dict[Path, bytes] = {}
    for name in top_names:
        module = sys.modules.get(name)
        if file := _files_by_module.get(name):
            _add_source(Path(file.path), file.content, Path(file.path).parent, sources)
        elif folders := getattr(module, "__path__", None):
            for folder in folders:
                _add_module(Path(folder), sources)
        elif path := getattr(module, "__file__", None):  # a notebook has none
            _add_module(Path(path), sources)
    return hashlib.sha256(repr(sorted(sources.values())).encode()).hexdigest()[:32] if top_names else ""


def _add_module(place: Path, sources: dict[Path, bytes]) -> None:
    """Add a top-level module's file, or all files of a package's folder, if there is one."""
    for path in place.rglob("*.py") if place.is_dir() else [place]:
        if path not in sources:
            with suppress(OSError):
                _add_source(path, path.read_bytes(), place.parent, sources)


def _add_source(path: Path, content: bytes, folder: Path, sources: dict[Path, bytes]) -> None:
    sources[path] = content
    if folder.name in ("site-packages", "dist-packages"):  # its neighbours are whole libraries
        return
    for name in _imported_by(content) - _NOT_THE_USERS:
        _add_module(folder / f"{name}.py", sources)
        _add_module(folder / name, sources)


def _imported_by(content: bytes) -> set[str]:
    """The top-level names that source code imports, also inside its functions."""
    names = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(content)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.append(node.module)
    return {name.partition(".")[0] for name in names}


def _load_module(name: str, folder: Path) -> ModuleType:
    _make_importable(folder)
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module {name}; for a file, write path/to/file.py:Class") from None
        raise InputError(f"cannot import {name}: {_describe(error)}") from error


def _load_file(place: str, folder: Path) -> ModuleType:
    path = (folder / os.path.expanduser(place)).absolute()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        file = _run_file(os.path.realpath(path), content)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {place}: {_describe(error)}") from error
    return sys.modules[_module_name(file)]


def _describe(error: BaseException) -> str:
    """The error, and the line at the top level of the user's file that led to it."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    line = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{line}"


def _make_importable(folder: Path) -> None:
    # At the end of the path, where a user's `random.py` hides nothing.
    if (entry := os.path.abspath(folder)) not in sys.path:
        sys.path.append(entry)
    importlib.invalidate_caches()


def _module_name(file: _PluginFile) -> str:
    return f"_plugin_{hashlib.sha256(repr(file).encode()).hexdigest()[:16]}"


def _run_file(path: str, content: bytes) -> _PluginFile:
    """Make a module of a file's text, once per process."""
    file = _PluginFile(path, content)
    name = _module_name(file)
    with _loading:
        if name in _files_by_module:
            return file
        _make_importable(Path(path).parent)
        module = sys.modules[name] = ModuleType(name)  # `dataclass` looks the module up while it runs
        module.__file__ = path
        try:
            exec(compile(content, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        _files_by_module[name] = file
        for value in vars(module).values():
            if isinstance(value, type) and value.__module__ == name:
                copyreg.pickle(value, partial(_reduce_with_file, file))
    return file


def _reduce_with_file(file: _PluginFile, instance: Any) -> tuple[Any, ...]:
    """The usual pickle of an instance, with the file first: unpickling that makes the module that the rest names."""
    constructor, arguments, *state = instance.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    return _construct, (file, constructor, arguments), *state


def _construct(_: _PluginFile, constructor: Callable[..., object], arguments: tuple[object, ...]) -> object:
    return constructor(*arguments)
