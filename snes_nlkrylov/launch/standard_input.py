"""Gives each run the same standard input, and takes no more of ours than the program reads.

A shell loop that reads lines shares its input with us, and must find the rest of them.
"""

import ctypes
import fcntl
import os
import select
import socket
import stat
import sys
import termios
import time
from contextlib import suppress
from subprocess import Popen
from typing import IO

#: A pipe holds this much, so an offer to an empty one does not block.
_OFFER_BYTES = 1 << 16
_POLL_SECONDS = 0.01
#: What earlier runs have read.
_taken = bytearray()


def feed(process: Popen[bytes]) -> None:
    """Returns when the input or the process has ended. A terminal counts as an empty input."""
    with suppress(OSError), process.stdin as pipe:  # type: ignore[union-attr]
        _offer(_taken, process, pipe)
        while process.returncode is None and sys.stdin and not sys.stdin.isatty():
            if select.select([0], [], [], _POLL_SECONDS)[0]:
                if not (ahead := _look_ahead()):
                    return
                _taken.extend(os.read(0, _offer(ahead, process, pipe)))


def _offer(data: bytes | bytearray, process: Popen[bytes], pipe: IO[bytes]) -> int:
    """Wait until the process has read this, or has ended. Returns how much it has read."""
    pipe.write(data)
    pipe.flush()
    while _unread(pipe) and process.returncode is None:
        time.sleep(_POLL_SECONDS)
    return max(len(data) - _unread(pipe), 0)


def _unread(pipe: IO[bytes]) -> int:
    return int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder)


def _look_ahead() -> bytes:
    """The next bytes of our input, which stay in it."""
    mode = os.fstat(0).st_mode
    if stat.S_ISSOCK(mode):
        with socket.socket(fileno=os.dup(0)) as source:
            return source.recv(_OFFER_BYTES, socket.MSG_PEEK)
    if not stat.S_ISFIFO(mode):
        return os.pread(0, _OFFER_BYTES, os.lseek(0, 0, os.SEEK_CUR))
    reading, writing = os.pipe()
    with open(reading, "rb") as copy:
        ctypes.CDLL(None).tee(0, writing, ctypes.c_size_t(_OFFER_BYTES), 0)
        os.close(writing)
        return copy.read()
