"""Scripted stand-ins, for testing one real node alone. docs/how-to/testing.md teaches them."""

from cellfree.testing.cpu_under_test import CpuUnderTest
from cellfree.testing.scripted_ap import ScriptedAp
from cellfree.testing.scripted_cpu import ScriptedCpu

__all__ = ["CpuUnderTest", "ScriptedAp", "ScriptedCpu"]
