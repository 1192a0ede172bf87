"""The rules of docs/how-to/own-cpu.md, in an order that needs few starts of the CPU.

Within a topic, the rules are tried in the order in which its file defines them.
"""

from cellfree.testing.conformance.cpu.rules import (
    batches,
    changes,
    designing,
    formats,
    joining,
    relays,
)

CPU_RULES = [
    *joining.RULES,
    *designing.RULES,
    *batches.RULES,
    *changes.RULES,
    *formats.RULES,
    *relays.RULES,
]
