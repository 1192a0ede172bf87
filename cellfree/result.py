"""The result that `analyze` and a `Testbed` return."""

from deploy.result import ResultData


class Result(ResultData):
    """The SE and the fronthaul load of a network, as predicted or measured.

    Attributes mirror the keys of result.json. It shows as the command's screen.
    """

    def __str__(self) -> str:
        from cellfree.output.screen import as_text, screen

        return as_text(screen(self))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from cellfree.output.notebook import as_html
        from cellfree.output.screen import screen

        return as_html(screen(self))
