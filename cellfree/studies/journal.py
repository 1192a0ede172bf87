"""A sweep's folder: one writer at a time, and each point on disk as soon as it is finished."""

import errno
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from cellfree.studies.axes import label
from cellfree.studies.model import FORMAT_VERSION, JournalHeader, Point, Study, to_json
from deploy.errors import InputError, newer_format
from deploy.files.writing import claim_folder, spare_name, warn_of_kept, write_error, write_whole
from deploy.result import Part

JOURNAL_FILE = "sweep.jsonl"
DERIVED_FILES = (
    *("sweep.json", "sweep-summary.csv", "sweep-points.csv", "sweep-ues.csv", "sweep.png"),
    *("tradeoff.json", "tradeoff.csv", "tradeoff.png"),
)
_HEADER_START = b'{"format_version": '
_START_AGAIN = "Write elsewhere, or pass --overwrite to start again."


class Journal:
    """Keeps each finished point on disk, so that an interrupted sweep can go on.

    `points` and `warnings` are what earlier attempts at the same study have left. A new sweep
    writes nothing until it has a point. To replace an earlier one, it needs some SE.
    """

    def __init__(self, path: Path, file: BinaryIO, study: Study, overwrite: bool) -> None:
        self._path = path
        self._file = file
        self.folder = path.parent
        self.points: list[Point] = []
        self.warnings: list[str] = []
        self.same_command = "the same command" + (" without --overwrite" if overwrite else "")
        file.seek(0)
        content = file.read()
        has_derived = any(path.with_name(name).exists() for name in DERIVED_FILES)
        self.holds_earlier = overwrite and (bool(content) or has_derived)
        # What follows the last line end was cut short by a kill or a full disk.
        *lines, torn = (b"" if overwrite else content).split(b"\n")
        if lines:
            self._resume(lines, study)
        elif _HEADER_START.startswith(torn[: len(_HEADER_START)]):
            claim_folder(path.parent, DERIVED_FILES, overwrite)
        else:
            raise self._foreign()
        self._end = len(content) - len(torn) if lines else 0
        self._unwritten: list[Part] = [] if lines else [JournalHeader(study=study)]

    def append(self, *points: Point) -> None:
        """Return when their lines are on the disk, unless an earlier sweep is in their way."""
        self._unwritten += points
        if not self.holds_earlier or any(point.has_se() for point in points):
            self._write()

    def finish(self, points: list[Point]) -> None:
        """Replace an earlier sweep that is still in the folder, if no point of this one failed.

        After exit status 0, a script must find this sweep, even if every block was lost.
        """
        if self.holds_earlier and all(point.error is None for point in points):
            self._move_earlier()
            self._write()

    def _move_earlier(self) -> None:
        folder = self._path.with_name(spare_name())
        try:
            folder.mkdir()
            # The journal is copied, because its lock belongs to the open file.
            self._file.seek(0)
            write_whole(folder / JOURNAL_FILE, self._file.read())
            for name in DERIVED_FILES:
                with suppress(FileNotFoundError):
                    self._path.with_name(name).rename(folder / name)
        except OSError as error:
            raise write_error(folder, error) from None
        warn_of_kept("sweep", folder)

    def _write(self) -> None:
        text = b"".join(to_json(part).encode() + b"\n" for part in self._unwritten)
        try:
            for name in DERIVED_FILES if self.holds_earlier else ():
                self._path.with_name(name).unlink(missing_ok=True)
            self.holds_earlier = False
            self._unwritten = []
            self._file.truncate(self._end)
            self._end += len(text)
            while text:
                text = text[self._file.write(text) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise write_error(Path(error.filename or self._path), error) from None

    def _resume(self, lines: list[bytes], study: Study) -> None:
        earlier = self._study_in(lines[0])
        for number, line in enumerate(lines[1:], start=2):
            try:
                self.points.append(Point.model_validate(json.loads(line)))
            except ValueError:
                self.warnings.append(f"{self._path}, line {number} is damaged, and was not used.")
        layouts = max((point.layout + 1 for point in self.points), default=0)
        if difference := _difference(earlier, study, layouts):
            raise InputError(
                f"{self._path.parent} holds another sweep: {difference}. {_START_AGAIN}"
            )
        if earlier.version != study.version:
            self.warnings.append(f"the sweep was begun by release {earlier.version}.")

    def _study_in(self, line: bytes) -> Study:
        try:
            header = json.loads(line)
            if header["format_version"] <= FORMAT_VERSION:
                return JournalHeader.model_validate(header).study
        except (ValueError, KeyError, TypeError):
            raise self._foreign() from None
        raise newer_format(self._path, header["format_version"], FORMAT_VERSION)

    def _foreign(self) -> InputError:
        return InputError(f"{self._path} is not a sweep's journal. {_START_AGAIN}")


@contextmanager
def open_journal(folder: Path, study: Study, overwrite: bool) -> Iterator[Journal]:
    """Hold the folder against other sweeps. The lock goes with the process, however that ends."""
    path = folder / JOURNAL_FILE
    claim_folder(folder, DERIVED_FILES, overwrite or os.path.lexists(path))
    try:
        file = path.open("a+b", buffering=0)
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}. Write elsewhere.") from None
    with file:
        try:
            _lock(file)
        except OSError as error:
            # Any other error is from a file system that has no locks, as some shared ones do.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"another sweep is writing to {folder}. Wait for it, or write elsewhere."
                ) from None
        journal = Journal(path, file, study, overwrite)
        try:
            yield journal
        finally:
            if journal.holds_earlier:
                warn_of_kept("sweep", folder)
            with suppress(OSError):
                if not path.stat().st_size:
                    path.unlink()


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _difference(earlier: Study, study: Study, layouts_begun: int) -> str | None:
    """More layouts are the same study, carried further."""
    before = _choices(earlier)
    now = _choices(study)
    for name in before | now:
        if before.get(name) != now.get(name):
            return f"{name} was {label(before.get(name))}, and is now {label(now.get(name))}"
    if study.layouts < layouts_begun:
        return f"it has {layouts_begun} layouts, and --layouts is now {study.layouts}"
    for name, digest in earlier.inputs.items():  # An earlier release lists fewer.
        if study.inputs.get(name) != digest:
            return f"{name} has changed since it began"
    return None


def _choices(study: Study) -> dict[str, Any]:
    axes = {f"--over {key}": values for key, values in study.over.items()}
    return {"--by": study.by} | axes | dict(_dotted(study.scenario))


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
