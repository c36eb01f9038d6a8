"""The part of blktrace that captures: it sets the kernel up, and copies each CPU's records."""

import fcntl
import os
import struct
import subprocess
from pathlib import Path

START, STOP, TEARDOWN = 0x1274, 0x1275, 0x1276
BUFFERS = (512 << 10, 4)
# For each version of the records, the ioctl and its argument, which asks for every category.
SETUPS = {
    1: (0xC0481273, struct.pack("32sHIIQQI4x", b"", 0xFFFF, *BUFFERS, 0, 0, 0)),
    2: (0xC0C0128E, struct.pack("64sQIIQQI92x", b"", (1 << 23) - 1, *BUFFERS, 0, 0, 0)),
}


def capture(disk, version, script, directory):
    """Run a script, and leave its trace in files such as `vda.blktrace.0`."""
    name = Path(disk).name
    request, argument = SETUPS[version]
    fd = os.open(disk, os.O_RDONLY)
    fcntl.ioctl(fd, request, bytearray(argument))
    try:
        fcntl.ioctl(fd, START)
        subprocess.run(["sh", "-ec", script], check=True, capture_output=True)
        fcntl.ioctl(fd, STOP)
        for relay in Path("/sys/kernel/debug/block", name).glob("trace*"):
            cpu = relay.name.removeprefix("trace")
            Path(directory, f"{name}.blktrace.{cpu}").write_bytes(relay.read_bytes())
    finally:
        fcntl.ioctl(fd, TEARDOWN)
        os.close(fd)
