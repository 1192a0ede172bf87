"""The file that `--capture` names."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from cellfree.output.folder import OUTPUT_FILES, Fate
from deploy.errors import InputError
from deploy.files.writing import claim_folder, spare_name, warn_of_kept, write_error
from protocol.capture import CaptureError, read_capture


class CaptureFile:
    """The file for a run's capture, and any earlier capture that it replaces.

    Making one checks that it would replace only an earlier capture, and only if asked to.
    """

    def __init__(self, path: Path, out: str | os.PathLike[str] | None, overwrite: bool) -> None:
        self.path = path
        self._earlier: Path | None = None
        target = path.resolve()
        if out is not None and target.parent == Path(out).resolve() and target.name in OUTPUT_FILES:
            raise InputError(f"--capture {path} is one of --out's files. Name another.")
        claim_folder(path.parent, [path.name], overwrite)
        with suppress(CaptureError, OSError):
            if not target.exists() or (target.is_file() and read_capture(target) is not None):
                return
        raise InputError(f"--capture {path} exists and is not a capture. Name another file.")

    def begin_run(self) -> None:
        """Set an earlier capture aside, where it also outlasts a kill."""
        try:
            with suppress(FileNotFoundError):
                self._earlier = self.path.rename(f"{self.path}.{spare_name()}")
        except OSError as error:
            raise write_error(self.path, error) from None

    def take(self, finished: Path) -> None:
        """Become a copy of a capture that was written elsewhere."""
        self.begin_run()
        try:
            shutil.copyfile(finished, self.path)
        except OSError as error:
            self.end_run("moved")
            raise write_error(self.path, error) from None
        self.end_run("replaced")

    def end_run(self, fate: Fate) -> Path:
        """Remove, leave or put back the earlier capture. Return where this run's capture is."""
        own = self.path
        try:
            if self._earlier and fate == "replaced":
                self._earlier.unlink()
            elif self._earlier and fate == "moved":
                warn_of_kept("capture", self._earlier)
            elif self._earlier:
                own = Path(f"{own}.unscored")
                more = ""
                with suppress(FileNotFoundError):  # It may show what went wrong.
                    more = f" This run's is {self.path.replace(own)}."
                self._earlier.replace(self.path)
                warn_of_kept("capture", self.path, more)
        except OSError as error:
            raise write_error(Path(error.filename), error) from None
        return own
