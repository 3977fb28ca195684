"""Outputs that appear whole or not at all: written under a hidden name, then renamed."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final

from mxref.errors import MxrefError
from mxref.storage.reading import PathName, os_errors, path_text

# A name has at most 255 bytes, and a character up to four.
_NAME_KEPT: Final = 40


def refuse_existing(path: PathName, force: bool) -> None:
    """Refuse, before any work is done, a file that `new_file` would refuse afterwards."""
    with os_errors(f"write {path}"):
        target = _resolved(path)
        if target.is_dir() or path_text(path).endswith(("/", os.sep)):
            raise MxrefError(f"{path} is a folder; give the name of a file")
        if target.is_file() and not force:
            raise _exists(path)
        if not is_device(path):
            _refuse_unwritable(path, target.parent)


def is_device(path: PathName) -> bool:
    """Say whether this is a device or a pipe, which can be written to but not replaced."""
    return Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())


@contextmanager
def new_file(path: PathName, force: bool = False) -> Iterator[Path]:
    """Yield a path to write to. It has the suffix of `path`, and becomes `path` on success."""
    with os_errors(f"write {path}"):
        refuse_existing(path, force)
        if is_device(path):
            yield Path(path)
            return
        target = _resolved(path)
        draft = _beside(target, "partial" + Path(path).suffix)
        try:
            yield draft
            _flush(draft)
            refuse_existing(path, force)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: PathName, text: str, force: bool = False) -> None:
    with new_file(path, force) as draft:
        draft.write_bytes(text.encode())


@contextmanager
def new_folder(path: PathName, force: bool, is_ours: Callable[[Path], bool]) -> Iterator[Path]:
    """Yield an empty folder to fill, which becomes `path` on success.

    `force` replaces a folder only if `is_ours` accepts everything in it, so that a mistyped path
    cannot delete someone's work.
    """
    with os_errors(f"write {path}"):
        target = _resolved(path)
        _refuse_occupied(path, force, is_ours)
        draft = _beside(target, "partial")
        draft.mkdir()
        try:
            yield draft
            for file in draft.rglob("*"):
                _flush(file)
            _refuse_occupied(path, force, is_ours)
            _swap_in(draft, target)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _resolved(path: PathName) -> Path:
    named = Path(path_text(path, "output"))
    with suppress(FileNotFoundError, NotADirectoryError):
        named.stat()  # For a loop of links this raises OSError, where resolve raises RuntimeError.
    return named.resolve()


def _refuse_unwritable(path: PathName, folder: Path) -> None:
    """Refuse `path` unless entries can be made in `folder`, which may itself have to be made."""
    nearest = next((place for place in (folder, *folder.parents) if place.exists()), folder)
    if nearest.is_file():
        raise MxrefError(f"cannot write {path}: {nearest} is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise MxrefError(f"cannot write {path}: the folder {nearest} is not writable")


def _refuse_occupied(path: PathName, force: bool, is_ours: Callable[[Path], bool]) -> None:
    target = _resolved(path)
    if target == Path.cwd() or os.path.ismount(target):
        what = "the current folder" if target == Path.cwd() else "a mount point"
        raise MxrefError(f"{path} is {what}, which cannot be replaced; name a new folder in it")
    _refuse_unwritable(path, target.parent)
    if not target.exists():
        return
    if not target.is_dir():
        raise MxrefError(f"{path} is a file; give the name of a folder")
    entries = sorted(target.iterdir())
    if entries and not force:
        raise _exists(path)
    _refuse_unwritable(path, target)
    for entry in entries:
        if not is_ours(entry):
            raise MxrefError(
                f"{path} holds {entry.name}, which mxref did not write; move it or choose "
                "another folder"
            )


def _swap_in(draft: Path, target: Path) -> None:
    if not target.exists():
        draft.rename(target)
        return
    old = target.rename(_beside(target, "replaced"))
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
    shutil.rmtree(old)


def _beside(target: Path, ending: str) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    return target.with_name(f".{target.name[:_NAME_KEPT]}.{secrets.token_hex(4)}.{ending}")


def _flush(file: Path) -> None:
    if file.is_file():
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())


def _exists(path: PathName) -> MxrefError:
    return MxrefError(f"{path} already exists; use --force (force=True in Python) to replace it")
