"""Fronthaul links in emulated time: a FIFO queue, a rate, a delay, jitter, loss and a deadline.

Block b is ready at b block periods, and its latency is

    wait in the queue + 8 · payload bytes / rate + delay + jitter.

Nothing here reads a clock, and every random draw is a function of the seed, the flow, the AP
and the block. So a run repeats on any machine, at any batch size. See docs/links.md.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.links.outcomes import LATE, LOST, SENT, Fate, LatencyHistogram, LinkReport
from protocol.messages import FLOWS
from protocol.wording import name_aps

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# A block that meets a limit exactly on paper must not miss it by a rounding error.
_TOLERANCE = 1e-9
# An AP is diagnosed when it misses this share of its blocks, for each cause of the smaller share.
_TROUBLED_SHARE = 0.05
_CAUSE_SHARE = 0.01
# Keeps the links' random streams apart from others that derive from the same seed.
_STREAM_TAG = int.from_bytes(b"link")


@dataclass(frozen=True)
class LinkSettings:
    """One AP's link. The defaults make it ideal, and None means unlimited."""

    rate_bps: float | None = None
    delay_s: float = 0
    jitter_s: float = 0  # Each block takes a further delay, uniform between 0 and this.
    loss: float = 0  # The probability that a block, once sent, never arrives.
    queue_blocks: int | None = None  # How many blocks may wait behind the one being sent.


class LinkModel:
    """The links of all APs for one flow. With no deadline, no block is late."""

    def __init__(
        self,
        settings: Sequence[LinkSettings],
        *,
        deadline_s: float | None,
        block_period_s: float,
        seed: int,
        flow: str,
    ) -> None:
        self._aps = aps = len(settings)
        self._flow = FLOWS[flow]
        self._period_s = block_period_s
        self._deadline_s = math.inf if deadline_s is None else deadline_s
        self._rate_bps = _limits(link.rate_bps for link in settings)
        self._queue_blocks = _limits(link.queue_blocks for link in settings)
        self._delay_s = np.array([link.delay_s for link in settings], np.float64)
        self._jitter_s = np.array([link.jitter_s for link in settings], np.float64)
        self._loss = np.array([link.loss for link in settings], np.float64)
        seeds = np.random.SeedSequence([seed, _STREAM_TAG, list(FLOWS).index(flow)])
        keys = seeds.generate_state(2 * aps, np.uint64).astype(np.uint64)
        self._jitter_keys, self._loss_keys = keys[0::2], keys[1::2]

        self._next_block = 0
        self._backlog_s = np.zeros(aps)  # Sending left to do when the next block is ready.
        self._fates = np.zeros((len(Fate), aps), np.int64)
        self._offered_bytes, self._queued_bytes, self._largest_bytes = np.zeros((3, aps), np.int64)
        self._latencies = LatencyHistogram(aps)
        self.chances: Floats = np.ones((0, aps))
        """Each of the latest blocks' probability of being on time. Queues are not random."""

    def carry(self, first_block: int, count: int, payload_bytes: NDArray[np.integer[Any]]) -> Mask:
        """Offer `count` blocks, each of `payload_bytes` (M,); return which are on time, (count, M).

        Calls come in rising block order, and links idle through blocks that are skipped. An AP with
        no bytes sends nothing, is not counted, and is on time.
        """
        sizes = np.asarray(payload_bytes, np.int64)
        if sizes.shape != (self._aps,) or (sizes < 0).any():
            raise ValueError(f"payload_bytes must hold {self._aps} sizes, none of them negative")
        if first_block < self._next_block:
            raise ValueError(f"block {first_block} is past: the links are at {self._next_block}")
        idle_s = (first_block - self._next_block) * self._period_s
        self._backlog_s = np.maximum(self._backlog_s - idle_s, 0)
        blocks = np.arange(first_block, first_block + count, dtype=np.uint64)
        self._next_block = first_block + count

        sending_s = 8 * sizes / self._rate_bps
        wait_s, overflowed = self._queue(count, sending_s)
        unqueued_s = self._delay_s + sending_s
        latency_s = steady_s = unqueued_s + wait_s
        if (jitters := self._jitter_s > 0).any():
            latency_s = steady_s + self._jitter_s * _uniform(self._jitter_keys, blocks)

        # Later lines overrule earlier ones, which leaves the most basic cause.
        limit_s = self._deadline_s * (1 + _TOLERANCE)
        fates = np.full((count, self._aps), Fate.ON_TIME)
        fates[latency_s > limit_s] = Fate.LATE_BY_JITTER
        fates[steady_s > limit_s] = Fate.LATE_BY_QUEUEING
        fates[:, unqueued_s > limit_s] = Fate.LATE_BY_SERIALISATION
        fates[:, self._delay_s > limit_s] = Fate.LATE_BY_DELAY
        if self._loss.any():
            fates[_uniform(self._loss_keys, blocks) < self._loss] = Fate.LOST_IN_TRANSIT
        fates[overflowed] = Fate.OVERFLOWED
        fates[:, sizes == 0] = Fate.NOT_SENT

        np.add.at(self._fates.reshape(-1), (fates * self._aps + np.arange(self._aps)).ravel(), 1)
        self._latencies.add(latency_s, arrived=fates < LOST.start)
        self._offered_bytes += count * sizes
        self._queued_bytes += (count - overflowed.sum(axis=0)) * sizes
        self._largest_bytes = np.maximum(self._largest_bytes, sizes)
        slack_s = limit_s - steady_s
        in_time = np.divide(slack_s, self._jitter_s, out=1.0 * (slack_s >= 0), where=jitters)
        self.chances = np.where(sizes == 0, 1, in_time.clip(0, 1) * (1 - self._loss) * ~overflowed)
        on_time: Mask = (fates == Fate.ON_TIME) | (sizes == 0)
        return on_time

    def _queue(self, count: int, sending_s: Floats) -> tuple[Floats, Mask]:
        """Run the queues; return each block's wait, and whether it found its queue full."""
        wait_s = np.zeros((count, self._aps))
        # A link that keeps up and owes nothing never queues. Only others need the recursion.
        if not self._backlog_s.any() and (sending_s <= self._period_s).all():
            return wait_s, np.zeros(wait_s.shape, np.bool_)
        # Q blocks wait at most, with this one, when the work ahead of it is Q blocks at most.
        room_s = np.full(self._aps, np.inf)
        np.multiply(self._queue_blocks + _TOLERANCE, sending_s, out=room_s, where=sending_s > 0)
        gain_s = sending_s - self._period_s
        backlog_s = self._backlog_s
        for block in range(count):
            wait_s[block] = backlog_s
            change_s = np.where(backlog_s > room_s, -self._period_s, gain_s)
            backlog_s = np.maximum(backlog_s + change_s, 0)
        self._backlog_s = backlog_s
        return wait_s, wait_s > room_s

    def report(self) -> list[LinkReport]:
        """Return the counts and latencies so far, one report an AP."""
        return [self._report_of(ap) for ap in range(self._aps)]

    def _report_of(self, ap: int) -> LinkReport:
        fates = self._fates[:, ap]
        capacity_bits = int(fates[SENT].sum()) * self._period_s * float(self._rate_bps[ap])
        limited = 0 < capacity_bits < math.inf
        run_s = max(self._next_block, 1) * self._period_s
        unsent_bits = self._backlog_s[ap] * self._rate_bps[ap] if limited else 0
        return LinkReport(
            ap=ap,
            on_time=int(fates[Fate.ON_TIME]),
            late=int(fates[LATE].sum()),
            lost=int(fates[LOST].sum()),
            overflowed=int(fates[Fate.OVERFLOWED]),
            utilisation=8 * int(self._offered_bytes[ap]) / capacity_bits if limited else None,
            latency_p50_s=self._latencies.percentile_s(ap, 50),
            latency_p95_s=self._latencies.percentile_s(ap, 95),
            latency_p99_s=self._latencies.percentile_s(ap, 99),
            latency_max_s=self._latencies.percentile_s(ap, 100),
            offered_bps=8 * int(self._offered_bytes[ap]) / run_s,
            carried_bps=(8 * int(self._queued_bytes[ap]) - unsent_bits) / run_s,
        )

    def diagnoses(self) -> list[str]:
        """Name each limit that overloads links or costs many blocks, and its remedy."""
        found = []
        load_bps = 8 * self._largest_bytes / self._period_s
        overloaded = load_bps > self._rate_bps * (1 + _TOLERANCE)
        if overloaded.any():
            found.append(
                f"The {self._flow} of {self._name(overloaded)} is overloaded: it is offered "
                f"{_span(load_bps[overloaded])} bit/s, and links.rate_bps is "
                f"{_span(self._rate_bps[overloaded])}. Raise links.rate_bps above the load, or "
                "send less, with a narrower fronthaul.format or smaller clusters."
            )
        sent = self._fates[SENT].sum(axis=0)
        troubled = (sent > 0) & (sent - self._fates[Fate.ON_TIME] >= _TROUBLED_SHARE * sent)
        for fate in reversed(Fate):
            if fate in (Fate.ON_TIME, Fate.NOT_SENT):
                continue
            aps = troubled & (self._fates[fate] >= _CAUSE_SHARE * sent)
            if aps.any():
                found.append(
                    f"On the {self._flow} of {self._name(aps)}, "
                    f"{self._fates[fate, aps].sum()} of {sent[aps].sum()} blocks were "
                    f"{self._explain(fate, aps)}"
                )
        return found

    def _name(self, aps: Mask) -> str:
        return name_aps(np.flatnonzero(aps).tolist(), self._aps)

    def _explain(self, fate: Fate, aps: Mask) -> str:
        deadline = f"links.deadline_s ({self._deadline_s:.4g} s)"
        sending_s = 8 * self._largest_bytes[aps] / self._rate_bps[aps]
        unqueued_s = self._delay_s[aps] + sending_s
        match fate:
            case Fate.OVERFLOWED:
                return (
                    f"dropped at a full queue (links.queue_blocks is "
                    f"{_span(self._queue_blocks[aps])}). Raise links.rate_bps: a longer queue "
                    "only puts the drops off."
                )
            case Fate.LOST_IN_TRANSIT:
                return f"lost in transit. Lower links.loss ({_span(self._loss[aps])})."
            case Fate.LATE_BY_DELAY:
                return (
                    f"late because links.delay_s ({_span(self._delay_s[aps])} s) alone exceeds "
                    f"{deadline}. Shorten the delay, or raise the deadline above "
                    f"{(unqueued_s + self._jitter_s[aps]).max():.4g} s."
                )
            case Fate.LATE_BY_SERIALISATION:
                return (
                    f"late because sending one takes {_span(sending_s)} s at links.rate_bps, "
                    f"which with links.delay_s ({_span(self._delay_s[aps])} s) exceeds {deadline}. "
                    f"Raise the rate, or raise the deadline above {unqueued_s.max():.4g} s."
                )
            case Fate.LATE_BY_QUEUEING:
                return (
                    f"late because they waited in the queue past {deadline}. Raise "
                    "links.rate_bps, or keep the wait short with a small links.queue_blocks."
                )
            case _:
                return (
                    f"late because links.jitter_s ({_span(self._jitter_s[aps])} s) took them past "
                    f"{deadline}. Lower the jitter, or raise the deadline by as much."
                )


def _limits(values: Iterable[float | None]) -> Floats:
    return np.array([math.inf if value is None else value for value in values], np.float64)


def _span(values: Floats) -> str:
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"


def _uniform(keys: NDArray[np.uint64], blocks: NDArray[np.uint64]) -> Floats:
    """Return draws on [0, 1), shape (blocks, keys), from one SplitMix64 stream a key.

    SplitMix64 reaches any place in its stream at once, and does so for all APs in one pass.
    """
    state = keys + blocks[:, None] * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    draws: Floats = ((state ^ (state >> 31)) >> 11) * 2.0**-53
    return draws
