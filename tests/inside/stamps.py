"""Data that says where it belongs and which write put it there.

A sector is its own number and a tag, repeated. Tag 0 is a sector of zeroes.
"""

SECTOR = 512
GARBAGE = -1


def _sector(number, tag):
    return (number << 64 | tag).to_bytes(16) * (SECTOR // 16) if tag else bytes(SECTOR)


def stamp(offset, length, tag):
    first = offset // SECTOR
    return b"".join([_sector(n, tag) for n in range(first, first + length // SECTOR)])


def sector_tags(offset, data):
    """The tag of each sector. A torn or misplaced one is GARBAGE."""
    for start in range(0, len(data), SECTOR):
        sector = data[start : start + SECTOR]
        tag = int.from_bytes(sector[8:16])
        yield tag if sector == _sector((offset + start) // SECTOR, tag) else GARBAGE


def runs(offset, data):
    """`data` as a list of (tag, bytes)."""
    found = []
    for tag in sector_tags(offset, data):
        before = found.pop()[1] if found and found[-1][0] == tag else 0
        found.append((tag, before + SECTOR))
    return found
