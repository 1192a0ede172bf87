"""The rules of docs/how-to/own-cpu.md, in an order in which one running CPU can take them all.

Within a topic, the rules are tried in the order in which its file defines them.
"""

from cellfree.testing.conformance.cpu.rules import batches, changes, designing, joining

CPU_RULES = [*joining.RULES, *designing.RULES, *batches.RULES, *changes.RULES]
