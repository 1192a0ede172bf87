"""Which limit of which link cost the blocks, in words, with the remedy."""

import numpy as np

from protocol.links.outcomes import SENT, TOLERANCE, Counts, Fate, Floats, History, Limits, Mask
from protocol.links.path_terms import PathTerms
from protocol.wording import name_aps

# A node is diagnosed when it misses this share of its blocks, for each cause of the smaller share.
_TROUBLED_SHARE = 0.05
_CAUSE_SHARE = 0.01


class Diagnosis:
    """Of one flow. Where the topology has changed, a sum over a path is the largest that it was."""

    def __init__(self, flow: str, aps: int, limits: Limits, history: History) -> None:
        self._flow = flow
        self._aps = aps
        self._limits = limits
        self._history = history
        self._sent = history.fates[SENT].sum(axis=0)
        self._terms = [PathTerms(*heaviest, limits) for heaviest in history.largest_bytes.items()]
        largest_bytes = np.max([0 * self._sent, *history.largest_bytes.values()], axis=0)
        self._sending_s = 8 * largest_bytes / limits.rate_bps
        self._load_bps = 8 * history.lasting_bytes / limits.period_s
        self._overloaded = self._load_bps > limits.rate_bps * (1 + TOLERANCE)

    def findings(self) -> list[str]:
        """Name each limit that overloads links or costs many blocks, and its remedy."""
        found = []
        fates = self._history.fates
        sent = self._sent
        if (overloaded := self._overloaded).any():
            found.append(
                f"The {self._flow} of {self._name(overloaded)} is overloaded: it is offered "
                f"{_span(self._load_bps[overloaded])} bit/s, and links.rate_bps is "
                f"{_span(self._limits.rate_bps[overloaded])}. Raise links.rate_bps above the load, "
                "or send less, with a narrower fronthaul.format or smaller clusters."
            )
        troubled = (sent > 0) & (sent - fates[Fate.ON_TIME] >= _TROUBLED_SHARE * sent)
        for fate in reversed(Fate):
            victims = troubled & (fates[fate] >= _CAUSE_SHARE * sent)
            if fate not in (Fate.ON_TIME, Fate.NOT_SENT) and victims.any():
                explain = self._losses if fate in self._history.dropped else self._lateness
                found.append(explain(fate, victims))
        return found

    def _losses(self, fate: Fate, victims: Mask) -> str:
        """Blame the links that lost their part of the share, on the path of a node that did."""
        dropped = self._history.dropped[fate]
        limits = self._limits
        parts = dropped * self._longest_paths(victims) / np.maximum(self._sent, 1)
        # Where a link carried other blocks than the nodes below it, none may reach the share.
        links = parts >= min(_CAUSE_SHARE * (1 - TOLERANCE), parts.max())
        if fate == Fate.OVERFLOWED:
            cause = (
                "dropped at a full queue (links.queue_blocks is "
                f"{_span(limits.queue_blocks[links])}). Raise links.rate_bps: a longer queue only "
                "puts the drops off."
            )
        else:
            cause = f"lost in transit. Lower links.loss ({_span(limits.loss[links])})."
        if (others := victims & ~links).any():
            cause += f" Farther from the CPU, {self._name(others)} lost blocks with them."
        return self._counted(dropped, links) + cause

    def _lateness(self, fate: Fate, victims: Mask) -> str:
        limits = self._limits
        longest = self._longest_paths(victims)
        terms = [
            (r.path_delay_s, r.topology.along(r.sending_s), r.path_jitter_s) for r in self._terms
        ]
        delay_s, sending_s, jitter_s = np.max(terms, axis=0)[:, victims]
        summed = "" if longest.max() == 1 else f", summed over up to {longest.max():.0f} links"
        deadline = f"links.deadline_s ({limits.deadline_s:.4g} s)"
        match fate:
            case Fate.LATE_BY_DELAY:
                hint = self._slowest(limits.delay_s, longest)
                cause = (
                    f"links.delay_s ({_span(delay_s)} s{summed}) alone exceeds {deadline}. Shorten "
                    "the delay, or raise the deadline above "
                    f"{(delay_s + sending_s + jitter_s).max():.4g} s."
                )
            case Fate.LATE_BY_SERIALISATION:
                hint = self._slowest(limits.delay_s + self._sending_s, longest)
                cause = (
                    f"sending one takes {_span(sending_s)} s at links.rate_bps{summed}, which "
                    f"with links.delay_s ({_span(delay_s)} s) exceeds {deadline}. Raise the rate, "
                    f"or raise the deadline above {(delay_s + sending_s).max():.4g} s."
                )
            case Fate.LATE_BY_QUEUEING:
                hint = self._slowest(self._overloaded.astype(np.float64), longest)
                cause = (
                    f"they waited in the queue past {deadline}. Raise links.rate_bps, or keep the "
                    "wait short with a small links.queue_blocks."
                )
            case _:
                hint = self._slowest(limits.jitter_s, longest)
                cause = (
                    f"links.jitter_s ({_span(jitter_s)} s{summed}) took them past {deadline}. "
                    "Lower the jitter, or raise the deadline by as much."
                )
        return f"{self._counted(self._history.fates[fate], victims)}late because {cause}{hint}"

    def _longest_paths(self, victims: Mask) -> Floats:
        """For each link, the most links on the path of a victim that crosses it, or else 0."""
        longest = np.zeros(len(victims))
        for terms in self._terms:
            busy = 1.0 * ~terms.idle
            lengths = terms.topology.along(busy) * busy * victims
            longest = np.maximum(longest, terms.topology.largest_below(lengths) * busy)
        return longest

    def _slowest(self, terms: Floats, longest: Floats) -> str:
        """Name the links with the largest term, if paths have several links and these differ."""
        crossed = longest > 0
        slowest = crossed & (terms == terms[crossed].max())
        if longest.max() == 1 or (slowest == crossed).all():
            return ""
        return f" The {self._flow} of {self._name(slowest)} adds the most."

    def _counted(self, blocks: Counts, nodes: Mask) -> str:
        return (
            f"On the {self._flow} of {self._name(nodes)}, {blocks[nodes].sum()} of "
            f"{self._sent[nodes].sum()} blocks were "
        )

    def _name(self, nodes: Mask) -> str:
        return name_aps(np.flatnonzero(nodes).tolist(), self._aps)


def _span(values: Floats) -> str:
    low = f"{values.min():.4g}"
    high = f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"
