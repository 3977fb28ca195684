"""Outputs that appear whole or not at all: written under a hidden name, then renamed."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mxref.errors import MxrefError
from mxref.storage.reading import PathName


def refuse_existing(path: PathName, force: bool) -> None:
    """Refuse, before any work is done, a file that `new_file` would refuse afterwards."""
    target = _named(path)
    if target.is_dir():
        raise MxrefError(f"{path} is a folder; give the name of a file")
    if target.is_file() and not force:
        raise _exists(path)


@contextmanager
def new_file(path: PathName, force: bool = False) -> Iterator[Path]:
    """Yield a path to write to. It has the suffix of `path`, and becomes `path` on success."""
    with _write_errors(path):
        refuse_existing(path, force)
        if Path(path).exists() and not Path(path).is_file():
            yield Path(path)  # A device or a pipe cannot be replaced, only written to.
            return
        target = Path(path).resolve()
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
    target = _named(path).resolve()
    with _write_errors(path):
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


def _named(path: PathName) -> Path:
    if path == "":  # Path would read it as the current folder.
        raise MxrefError("the name of the output is empty")
    return Path(path)


def _refuse_occupied(path: PathName, force: bool, is_ours: Callable[[Path], bool]) -> None:
    target = Path(path).resolve()
    if not target.exists():
        return
    if not target.is_dir():
        raise MxrefError(f"{path} is a file; give the name of a folder")
    if target == Path.cwd():
        raise MxrefError(f"{path} is the current folder, which cannot be replaced; name a new one")
    entries = sorted(target.iterdir())
    if entries and not force:
        raise _exists(path)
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
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.{ending}")


def _flush(file: Path) -> None:
    if file.is_file():
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())


def _exists(path: PathName) -> MxrefError:
    return MxrefError(f"{path} already exists; use --force (force=True in Python) to replace it")


@contextmanager
def _write_errors(path: PathName) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise MxrefError(f"cannot write {path}: {error.strerror or error}") from None
