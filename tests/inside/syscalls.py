"""System calls that Python lacks, for their exact errno."""

import ctypes
import os

_NUMBERS = {  # on x86-64, and on arm64
    "delete_module": (176, 106),
    "finit_module": (313, 273),
    "io_destroy": (207, 1),
    "io_getevents": (208, 4),
    "io_setup": (206, 0),
    "io_submit": (209, 2),
    "ioctl": (16, 29),
    "mount": (165, 40),
}
_COLUMN = ("x86_64", "aarch64").index(os.uname().machine)
_NBD_CLEAR_SOCK = 0xAB04
_libc = ctypes.CDLL(None, use_errno=True)


def syscall(name, *args):
    words = (ctypes.c_long(arg) if isinstance(arg, int) else arg for arg in args)
    result = _libc.syscall(_NUMBERS[name][_COLUMN], *words)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def insmod(parameters, path=None):
    with open(path or os.environ["V6BLK_KO"], "rb") as module:
        syscall("finit_module", module.fileno(), parameters.encode(), 0)


def rmmod():
    syscall("delete_module", b"v6blk", os.O_NONBLOCK)


def clear_nbd_socket(path):
    """Cuts a network disk off, and has it tell its holder that it is gone."""
    with open(path, "rb") as disk:
        syscall("ioctl", disk.fileno(), _NBD_CLEAR_SOCK, 0)
