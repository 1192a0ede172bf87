"""A node's log: lines on standard error, which the launcher sends to a file."""

import sys
import time


def log(node: str, text: str) -> None:
    """Write one line."""
    print(f"{time.strftime('%H:%M:%S')} {node}: {text}", file=sys.stderr, flush=True)
