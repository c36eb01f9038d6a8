"""Linux's asynchronous I/O.

It submits requests in a known order without waiting for them. It is also the only way to send a
bare FUA write: a synchronous O_DSYNC write is followed by a flush, which would hide a lost FUA.
"""

import ctypes
import mmap
import os
import struct

from tests.inside import stamps
from tests.inside.syscalls import syscall

_PREAD, _PWRITE = 0, 1
_IOCB = struct.Struct("<QIIHhIQQq16x")
_EVENT = struct.Struct("<QQqq")


class Queue:
    def __init__(self, fd, depth):
        self.fd = fd
        self.context = ctypes.c_ulong()
        syscall("io_setup", depth, ctypes.byref(self.context))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        syscall("io_destroy", self.context)

    def run(self, requests, flags=0):
        """Submit each (offset, length, tag) in turn, then wait for all. A tag of None is a read.

        Returns the data of each.
        """
        buffers = []
        for number, (offset, length, tag) in enumerate(requests):
            buffers.append(buffer := mmap.mmap(-1, length, mmap.MAP_PRIVATE))
            if tag is not None:
                buffer[:] = stamps.stamp(offset, length, tag)
            address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
            op = _PREAD if tag is None else _PWRITE
            iocb = _IOCB.pack(number, 0, flags, op, 0, self.fd, address, length, offset)
            syscall("io_submit", self.context, 1, ctypes.byref(ctypes.c_char_p(iocb)))

        event = ctypes.create_string_buffer(_EVENT.size)
        for _ in requests:
            syscall("io_getevents", self.context, 1, 1, event, None)
            number, _, result, _ = _EVENT.unpack(event)
            if result < 0:
                raise OSError(-result, os.strerror(-result))
            assert result == len(buffers[number]), f"request {number} moved {result} bytes"
        return [buffer[:] for buffer in buffers]


def in_order(device, requests, flags=0):
    """`Queue.run` on a `Direct`. Returns the tags that each read found."""
    with Queue(device.fd, len(requests)) as queue:
        results = zip(requests, queue.run(requests, flags), strict=True)
    return [stamps.runs(offset, data) for (offset, _, tag), data in results if tag is None]
