"""The meter and the capture at the CPU's end of the fronthaul."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cpunode.settings import CpuSettings
from protocol.capture import CaptureWriter
from protocol.codec import Frames
from protocol.emulator import Captured, WireFault
from protocol.errors import RunError
from protocol.extensions import Vocabulary, new_types
from protocol.meter import Way
from protocol.tap import Tap
from protocol.transport.system import Clock


class Recording:
    """Meters whatever passes its `tap`, and also captures it if the settings name a file."""

    def __init__(self, settings: CpuSettings, clock: Clock, is_open: Callable[[int], bool]) -> None:
        self.tap = Tap(
            clock=clock,
            curve=settings.keys is not None,
            is_link=lambda ap: ap < settings.topology.nodes,
            is_open=is_open,
            recorder=self._record if settings.capture else None,
            decode=Vocabulary(new_types(settings.extensions)).decode,
        )
        for fault in settings.faults:
            self.tap.faults.add(WireFault(**fault))
        self._path = path = Path(settings.capture) if settings.capture else None
        with self._writing():
            self._capture = path and CaptureWriter(path, payloads=settings.capture_payloads)

    def record_from_afar(self, message: Captured) -> None:
        """Capture a message that crossed a link between two other nodes."""
        time_s, way, kept, sizes, wire_bytes, note = message.record
        self._record(time_s, way, [*kept, *map(bytes, sizes[len(kept) :])], wire_bytes, note)

    def _record(self, time_s: float, way: Way, frames: Frames, size: int, note: str) -> None:
        if self._capture:
            with self._writing():
                self._capture.write(time_s, way, frames, size, note)

    def flush(self) -> None:
        """Make the capture readable up to now."""
        if self._capture:
            with self._writing():
                self._capture.flush()

    def close(self) -> None:
        """Write out and close the capture."""
        if self._capture:
            with self._writing():
                self._capture.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write {self._path}: {error.strerror}. Free some space, or "
                "capture headers only. The capture opens up to this point."
            ) from None
