"""Words for a channel that ages, which the screen and the report share."""

from cellfree.output.wording import si_range
from deploy.result import ResultData


def ageing_line(result: ResultData, direction: str) -> str:
    """Return how one direction's predicted SE changes along a block, or nothing if it does not."""
    part = result.directions()[direction]
    doppler_hz = result.network.doppler_hz
    if not (doppler_hz and part.se_by_use):
        return ""
    waits_s = [wait_s for wait_s in part.wait_s or () if wait_s]
    after = f", after {si_range(waits_s, 's')}" if waits_s else ""
    return (
        f"{direction.capitalize()} ageing at {si_range(doppler_hz, 'Hz')}{after}: "
        f"SE from {part.se_by_use[0]:.3f} at the first use to {part.se_by_use[-1]:.3f} at the last."
    )
