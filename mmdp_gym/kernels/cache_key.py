"""Digests of all that goes into a compiled kernel.

numba freezes into a kernel every constant and function that its code names, from whatever file. A value that cannot be
described in full raises TypeError, so that the kernel is compiled afresh rather than taken for another.
"""

import dis
import hashlib
import sys
from collections.abc import Iterable
from enum import Enum, EnumType
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from mmdp_gym.kernels import numba_internals
from mmdp_gym.kernels.numba_internals import Dispatcher, NumbaType

# Their versions stand for all that they define.
_TOOLS = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
_COMPILER_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_PLAIN = (bool, int, float, complex, str, bytes, slice, type(None), type(...), np.dtype, numba.types.Type)


def kernel_digest(dispatcher: Dispatcher) -> str:
    """Stands for a kernel's code and all that it reads, the compiler and the processor."""
    versions = sys.version, numba.__version__, sys.modules["llvmlite"].__version__, np.__version__
    settings = [str(getattr(numba.config, name, None)) for name in _COMPILER_SETTINGS]
    processor = numba_internals.processor(dispatcher)
    return _digest([_describe(dispatcher, (), {}), versions, settings, processor])


def arguments_digest(argument_types: Iterable[NumbaType]) -> str:
    """Stands for the numba types that a kernel is compiled for."""
    return _digest([_describe_type(argument_type) for argument_type in argument_types])


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:20]


def _describe_type(numba_type: NumbaType) -> object:
    """A type's name leaves out the fields of a named tuple, which a kernel reads by position."""
    if isinstance(numba_type, numba.types.Callable):
        raise TypeError("a function that is passed as an argument is compiled into the kernel")
    members = numba_type if isinstance(numba_type, numba.types.BaseTuple) else ()
    python_class = getattr(numba_type, "instance_class", None)
    return str(numba_type), _describe(python_class, (), {}), [_describe_type(member) for member in members]


def _describe(value: Any, names: tuple[str, ...], seen: dict[object, int]) -> object:
    """Plain data that differs whenever `value` would compile differently, in code that uses `names`."""

    def each(values: Iterable[object]) -> list[object]:
        return [_describe(item, names, seen) for item in values]

    if isinstance(value, Enum):
        return type(value).__qualname__, value.name, each([value.value])
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.dtype), value.shape, value.strides, value.tobytes()
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), each(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, each(value)))
    if isinstance(value, dict):
        return each(sorted(value.items()))
    if isinstance(value, CodeType):
        return value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, each(value.co_consts)
    if isinstance(value, EnumType):
        return each(value.__members__.items())
    if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        return value.__module__, value.__qualname__, value._fields
    if isinstance(value, ModuleType):
        return _describe_module(value, names, seen)
    if hasattr(value, "py_func"):
        return each([value.targetoptions, value.locals]), _describe_function(value.py_func, seen)
    if (definition := numba_internals.intrinsic_definition(value)) and not _is_tool(definition.__module__):
        return _describe_function(definition, seen)
    if isinstance(value, np.ufunc) and getattr(np, value.__name__, None) == value:
        return "numpy", value.__name__
    if hasattr(value, "__qualname__") and _is_tool(value.__module__):
        return value.__module__, value.__qualname__
    raise TypeError(f"cannot tell whether {value!r} has changed")


def _is_tool(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _TOOLS


def _describe_module(module: ModuleType, names: tuple[str, ...], seen: dict[object, int]) -> object:
    if _is_tool(module.__name__) or (module, names) in seen:
        return module.__name__
    seen[module, names] = len(seen)
    return [(name, _describe(vars(module)[name], names, seen)) for name in names if name in vars(module)]


def _describe_function(function: FunctionType, seen: dict[object, int]) -> object:
    if function in seen:
        return seen[function]
    seen[function] = len(seen)
    names, global_names = _names_in(function.__code__)
    read = {name: function.__globals__[name] for name in global_names if name in function.__globals__}
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    parts = function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, read
    return function.__module__, function.__qualname__, _describe(parts, tuple(sorted(names)), seen)


@cache
def _names_in(code: CodeType) -> tuple[set[str], set[str]]:
    """The globals and attributes that code names, and the globals alone. Inner functions and comprehensions count."""
    names = set(code.co_names)
    global_names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_names, inner_global_names = _names_in(constant)
            names |= inner_names
            global_names |= inner_global_names
    return names, global_names
