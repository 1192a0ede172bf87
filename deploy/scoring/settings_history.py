"""The settings that a run has had from update to update, and the warnings of each."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from deploy.analysis.ageing import LinkReports
from deploy.analysis.plan import Plan
from deploy.result import Update
from deploy.scoring.caveats import caveats
from deploy.scoring.intervals import EpochRecord
from protocol.wording import without_figures


class SettingsHistory:
    """Keeps each earlier setting's warnings as text, since its plans would fill the memory.

    `plan` is the first of the present settings.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.updates: list[Update] = []
        self._earlier: dict[int, list[str]] = {}
        """By the first block that they served."""

    def add(
        self, block: int, keys: dict[str, Any], plan: Plan, epochs: Iterable[EpochRecord]
    ) -> None:
        """Note an update of these keys, whose first plan this is. `epochs` are all so far."""
        self._earlier |= self._of_the_present(epochs, {})
        self.updates.append(Update(block=block, keys=keys))
        self.plan = plan

    def warnings(self, epochs: Iterable[EpochRecord], links: LinkReports) -> list[str]:
        """Say each kind of thing once, and from which block it holds unless it always does."""
        each_setting = self._earlier | self._of_the_present(epochs, links)
        if not each_setting:
            return caveats(self.plan, [], links)
        if len(each_setting) == 1:
            return next(iter(each_setting.values()))
        kinds: dict[str, dict[int, str]] = defaultdict(dict)
        for block, warnings in each_setting.items():
            for warning in warnings:
                kinds[without_figures(warning)][block] = warning
        return [_said_once(texts, len(each_setting)) for texts in kinds.values()]

    def _of_the_present(
        self, epochs: Iterable[EpochRecord], links: LinkReports
    ) -> dict[int, list[str]]:
        """Return the present settings' warnings by their first block, if they have served any."""
        revision = self.plan.network.revision
        own = [e for e in epochs if e.revision == revision and e.first_block is not None]
        return {own[0].first_block or 0: caveats(self.plan, own, links)} if own else {}


def _said_once(texts: dict[int, str], settings: int) -> str:
    block, text = next(iter(texts.items()))
    if len(texts) == settings and len(set(texts.values())) == 1:
        return text
    others = f", and likewise with {len(texts) - 1} later ones" if len(texts) > 1 else ""
    return f"with the settings from block {block}{others}: {text}"
