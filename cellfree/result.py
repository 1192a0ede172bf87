"""The result that `analyze` and a `Testbed` return."""

from typing import Any

from deploy.result import ResultData


class Result(ResultData):
    """Attributes mirror the keys of result.json. Printing it gives the command's screen."""

    def __str__(self) -> str:
        from cellfree.output.screen import as_text

        return as_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
