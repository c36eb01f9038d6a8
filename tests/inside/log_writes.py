"""Reads the log of dm-log-writes.

That target logs a write only once a flush has covered it, or at once if it is FUA. So the entries
before a mark are what a disk with a volatile cache was bound to keep at that moment.
"""

import os
import struct

_MAGIC = 0x6A736677736872
_DISCARD, _MARK = 4, 8
_SUPER = struct.Struct("<QQQI")
_ENTRY = struct.Struct("<QQQQ")


def replay(log_path, mark, image_path):
    """Apply the entries before `mark` to an image."""
    with open(log_path, "rb") as log, open(image_path, "r+b") as image:
        magic, _, entries, sector_size = _SUPER.unpack(log.read(_SUPER.size))
        assert magic == _MAGIC, "the log has no superblock"
        log.seek(sector_size)
        for _ in range(entries):
            header = log.read(sector_size)
            sector, sectors, flags, name_length = _ENTRY.unpack_from(header)
            length = sectors * sector_size
            if flags & _MARK and header[_ENTRY.size :][:name_length] == mark.encode():
                return
            data = bytes(length) if flags & _DISCARD else log.read(length)
            os.pwrite(image.fileno(), data, sector * sector_size)
    raise AssertionError(f"the log has no mark {mark}")
