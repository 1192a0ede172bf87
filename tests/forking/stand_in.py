"""`stand_in.py ADDRESS ARGUMENTS` has the server fork `python ARGUMENTS`, and ends as that does.

It runs hundreds of times, so it imports next to nothing.
"""

import marshal
import os
import signal
import socket
import sys

PASSED_ON = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def main(address, *arguments):
    signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)
    line = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    line.connect(address)
    request = arguments, os.getcwd(), dict(os.environ), os.sched_getaffinity(0)  # noqa: PTH109
    socket.send_fds(line, [marshal.dumps(request)], [0, 1, 2])
    for number in PASSED_ON:
        signal.signal(number, lambda number, _: line.send(bytes([number])))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, PASSED_ON)

    status = int(line.recv(16))
    if status < 0:
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    os._exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
