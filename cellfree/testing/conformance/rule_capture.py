"""The capture of a check: its fronthaul messages, each with the name of a rule."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cellfree.output.capture_file import CaptureFile
from deploy.files.writing import write_error
from protocol.capture import RULE_NOTE, CaptureWriter
from protocol.codec import Frames
from protocol.meter import Way, wire_bytes


class RuleCapture:
    """Records whole messages, and notes on each the rule that is being tried.

    Making one raises InputError unless the file may be written. The file is not touched until the
    first rule begins, so a program that cannot be started costs no earlier capture.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self._file = CaptureFile(path, None, overwrite)
        self._writer: CaptureWriter | None = None
        self._note = ""

    def begin(self, rule: str) -> None:
        """Ascribe the messages from now on to this rule."""
        self._note = RULE_NOTE + rule
        if self._writer is None:
            self._file.begin_run()
            with self._writing():
                self._writer = CaptureWriter(self._file.path, payloads=True)
            self._file.end_run("replaced")

    def record(self, way: Way, frames: Frames) -> None:
        """Write a message out at once, so that a check that is killed loses none."""
        assert self._writer is not None
        with self._writing():
            size = wire_bytes(frames, curve=False)
            self._writer.write(time.time(), way, frames, size, self._note)
            self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            with self._writing():
                self._writer.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_error(self._file.path, error) from None
