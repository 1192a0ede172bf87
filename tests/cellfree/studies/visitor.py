"""The side of the gate that runs in a worker process."""

import json
import os
import socket


def wait_at(ticket):
    """Report to the gate, and return the task's name when the test lets it pass."""
    port, name = ticket
    with socket.create_connection(("127.0.0.1", port)) as line:
        line.sendall(json.dumps([name, os.getpid(), os.getppid()]).encode() + b"\n")
        line.recv(1)
    return name
