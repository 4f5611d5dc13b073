"""Writes that happen whole or not at all: a crash or a full disk never damages an existing file."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mmdp_gym.errors import InputError
from mmdp_gym.files.source import FilePath, as_path
from mmdp_gym.runtime.clock import Clock, stopping_on_interrupt


@contextmanager
def writing(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error."""
    given = as_path(path)
    with _explaining_errors(given):
        if given.exists() and not given.is_file():  # a pipe or a device cannot be replaced, and a folder fails here
            with given.open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(given))
        draft = _hidden_beside(target)
        try:
            with _drafting(draft, target) as file:
                yield file
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_together(folder: Path, contents: Iterable[tuple[str, bytes]]) -> None:
    """Write files into a folder by name, all or none. Its other files stay as they are."""
    targets: dict[Path, Path] = {}
    try:
        for name, content in contents:
            target = Path(os.path.realpath(folder / name))
            targets[draft := _hidden_beside(target)] = target
            with _explaining_errors(folder / name), _drafting(draft, target) as file:
                file.write(content)
        with _explaining_errors(folder), stopping_on_interrupt(clock := Clock()):
            _replace_all(targets)
    finally:
        for draft in targets:
            draft.unlink(missing_ok=True)
    if clock.interrupted:
        raise KeyboardInterrupt


def _replace_all(targets: dict[Path, Path]) -> None:
    """Every old file leaves before a new one comes, so that even a process that is killed leaves no mix."""
    old = {target: _hidden_beside(target) for target in targets.values() if target.exists()}
    moves = [*old.items(), *targets.items()]
    try:
        for source, destination in moves:
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(moves):
            if not source.exists():
                destination.replace(source)
        raise
    for path in old.values():
        path.unlink()


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".mmdp-gym-{secrets.token_hex(8)}.tmp")


@contextmanager
def _drafting(draft: Path, target: Path) -> Iterator[BinaryIO]:
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError("the file is read-only" if target.is_file() else "it is not a plain file")
    with draft.open("xb") as file:
        if target.exists():
            shutil.copymode(target, draft)
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror or error
        raise InputError(f"cannot write {path}: {reason}") from error
