"""The signals with which faults end, stop and resume a node.

Windows lacks them. It kills with SIGTERM, and can stop only a simulated node.
"""

import signal

KILL: int = getattr(signal, "SIGKILL", signal.SIGTERM)
FREEZE: int = getattr(signal, "SIGSTOP", -1)
THAW: int = getattr(signal, "SIGCONT", -2)
