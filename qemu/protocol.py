"""The frames that host and agent exchange over a virtio serial port.

A frame is a kind (1 byte), a job number (4), a length (4) and a payload.
"""

# Host to guest
SPAWN = 1  # the arguments, separated by NUL
STDIN = 2  # bytes, or none for end of file; send no more before STDIN_TAKEN
SIGNAL = 3  # one byte: a signal for the job's process group

# Guest to host
READY = 4
STDOUT = 5
STDERR = 6
STDIN_TAKEN = 7  # one byte: 1, or 0 if the job has closed its input
EXIT = 8  # one byte: the status as a shell would give it
LOG = 9  # records from /dev/kmsg

CHUNK = 64 * 1024
_HEADER = 9


def encode(kind: int, job: int, payload: bytes = b"") -> bytes:
    return bytes([kind]) + job.to_bytes(4) + len(payload).to_bytes(4) + payload


class Decoder:
    """Cuts a byte stream into frames."""

    def __init__(self) -> None:
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[tuple[int, int, bytes]]:
        """Return (kind, job, payload) for each frame that `data` completes."""
        pending = self._pending
        pending += data
        frames = []
        while len(pending) >= _HEADER:
            end = _HEADER + int.from_bytes(pending[5:_HEADER])
            if len(pending) < end:
                break
            frames.append((pending[0], int.from_bytes(pending[1:5]), bytes(pending[_HEADER:end])))
            del pending[:end]
        return frames
