"""The kernel's messages to udev."""

import os
import socket

_NETLINK_KOBJECT_UEVENT, _KERNEL_GROUP = 15, 1


def _listen():
    events = socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_KOBJECT_UEVENT)
    events.bind((0, _KERNEL_GROUP))
    return events


def during(function, *args):
    """What a call sets off, as "action name" for each event of a block device."""
    with _listen() as events:
        function(*args)
        events.setblocking(False)
        seen = []
        while True:
            try:
                action, _, path = events.recv(4096).split(b"\0")[0].decode().partition("@")
            except BlockingIOError:
                return seen
            if "/block/" in path:
                seen.append(f"{action} {os.path.basename(path)}")


def write_on_arrival(name, files):
    """Be a udev that pre-empts whoever adds the disk, and writes these files of it at once."""
    os.sched_setaffinity(0, [0])
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    with _listen() as events:
        open("/tmp/listening", "w").close()
        while not events.recv(4096).startswith(f"add@/devices/virtual/block/{name}\0".encode()):
            pass
    for path, value in files.items():
        with open(f"/sys/block/{name}/{path}", "wb", buffering=0) as file:
            file.write(value.encode())
