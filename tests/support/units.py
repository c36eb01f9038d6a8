"""Sizes in bytes, and the values that options take."""

K, M, G = 1 << 10, 1 << 20, 1 << 30
SECTOR = 512
BLOCK = 4096
NEVER_MS = 2**31 - 1

BLOCK_SIZES = (512, 1024, 2048, 4096, 8192)
MODES = ("writeback", "writebehind", "writethrough", "writearound")


def blocks(*args):
    """The offsets of `range(*args)`, taken as block numbers."""
    return [n * BLOCK for n in range(*args)]


def option_line(options):
    """A dictionary as words for `add` or insmod, leaving out None."""
    return " ".join(f"{name}={value}" for name, value in options.items() if value is not None)
