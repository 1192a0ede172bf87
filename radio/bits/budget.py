"""What the fronthaul may carry, and what each width costs and loses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """Bytes a block. The tuples are indexed by width from 0, which is a row that is not sent.

    `link_bytes` limits each link, and `total_bytes` the sum over links. A link that carries any
    row pays `overhead_bytes` once. `distortions` holds ρ, the share of a row's power in error.
    """

    row_bytes: tuple[int, ...]
    distortions: tuple[float, ...]
    link_bytes: int | None
    total_bytes: int | None
    overhead_bytes: int = 0
