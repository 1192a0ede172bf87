"""The folder that `--out` names."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Literal

from cellfree.output.consistency import check_consistent
from cellfree.output.event_file import read_events
from cellfree.output.tables import TABLES
from deploy.errors import InputError, RunError, given_path
from deploy.files.writing import claim_folder, spare_name, warn_of_kept, write_error, write_whole
from deploy.result import RESULT_FILE, ResultData

EVENTS_FILE = "events.jsonl"
_EARLIER_EVENTS_FILE = "earlier-events.jsonl"
MAT_FILE = "result.mat"
REPORT_FILE = "report.html"
_DERIVED_FILES = (*TABLES, MAT_FILE, REPORT_FILE)
OUTPUT_FILES = (RESULT_FILE, EVENTS_FILE, *_DERIVED_FILES)
Fate = Literal["replaced", "moved", "kept"]


class OutputFolder:
    """A folder for one result. Making it checks that nothing would be overwritten unasked."""

    def __init__(self, path: str | os.PathLike[str], *, overwrite: bool) -> None:
        self.path = given_path(path, "out").absolute()
        self._holds_earlier = False
        claim_folder(self.path, OUTPUT_FILES, overwrite)
        for name in OUTPUT_FILES:
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder. Move it, or write elsewhere.")

    def begin_run(self) -> Path:
        """Return an empty events file. An earlier result keeps its events until it is replaced."""
        events = self.path / EVENTS_FILE
        earlier = self.path / _EARLIER_EVENTS_FILE
        try:
            if (self.path / RESULT_FILE).exists():
                if events.exists() and not earlier.exists():
                    events.rename(earlier)
                self._holds_earlier = True
            events.write_bytes(b"")
        except OSError as error:
            raise write_error(events, error) from None
        return events

    def end_run(self) -> None:
        """Give an earlier result that stays its events back, and leave no empty file in the way."""
        events = self.path / EVENTS_FILE
        earlier = self.path / _EARLIER_EVENTS_FILE
        with suppress(OSError):  # `rebuild` finds the earlier events under either name.
            if self._holds_earlier or not events.stat().st_size:
                events.unlink(missing_ok=True)
                earlier.rename(events)
        if self._holds_earlier:
            warn_of_kept("result", self.path)

    def save(self, result: ResultData) -> None:
        """Write the result's files.

        result.json comes first, since the tables, result.mat and the report follow from it.
        """
        fate = fate_of_earlier(result) if self._holds_earlier else "replaced"
        if fate == "kept":
            return
        if fate == "moved":
            self._move_earlier()
        write_whole(self.path / RESULT_FILE, result.to_json().encode())
        self._holds_earlier = False
        # All go before any is written, so that a failure leaves none of the earlier result.
        stale = _DERIVED_FILES if result.command == "run" else (EVENTS_FILE, *_DERIVED_FILES)
        for name in (_EARLIER_EVENTS_FILE, *stale):
            try:
                (self.path / name).unlink(missing_ok=True)
            except OSError as error:
                raise write_error(self.path / name, error) from None
        try:
            for name in _DERIVED_FILES:
                write_whole(self.path / name, _derive(name, result, self.path))
        except RunError as error:
            raise RunError(
                f"{error} {RESULT_FILE} is saved, and `cellfree report {self.path}` "
                "writes the rest from it."
            ) from None

    def _move_earlier(self) -> None:
        folder = self.path / spare_name()
        moves = {name: name for name in OUTPUT_FILES if name != EVENTS_FILE}
        try:
            folder.mkdir()
            for source, target in (moves | {_EARLIER_EVENTS_FILE: EVENTS_FILE}).items():
                with suppress(FileNotFoundError):
                    (self.path / source).rename(folder / target)
        except OSError as error:
            raise write_error(folder, error) from None
        self._holds_earlier = False
        warn_of_kept("result", folder)


def fate_of_earlier(result: ResultData) -> Fate:
    """What a run's result does to earlier output. Only one that scored a block may destroy it."""
    if any(part.blocks > part.blocks_lost for part in result.directions().values()):
        return "replaced"
    # After exit status 0, a script must find this run's result, even if every block was lost.
    return "kept" if result.partial else "moved"


def rebuild(folder: Path) -> list[Path]:
    """Write a saved result's report again, and those of its other files that are missing."""
    result = ResultData.load(folder / RESULT_FILE)
    check_consistent(result, folder / RESULT_FILE)
    names = [name for name in _DERIVED_FILES if name == REPORT_FILE or not (folder / name).exists()]
    contents = {folder / name: _derive(name, result, folder) for name in names}
    OutputFolder(folder, overwrite=True)
    for path, content in contents.items():
        write_whole(path, content)
    return list(contents)


def _derive(name: str, result: ResultData, folder: Path) -> bytes:
    # SciPy and Jinja2 are slow to import, and most importers of this module need neither.
    if name == MAT_FILE:
        from cellfree.output.matlab import mat_bytes

        return mat_bytes(result)
    if name == REPORT_FILE:
        from cellfree.output.report.page import report_html

        earlier = folder / _EARLIER_EVENTS_FILE  # Left by a later run that saved no result.
        own = earlier if earlier.exists() else folder / EVENTS_FILE
        events = read_events(own) if result.command == "run" else []
        return report_html(result, events).encode()
    return TABLES[name](result)
