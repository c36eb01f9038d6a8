"""x86-64 system calls that Python lacks, for their exact errno."""

import ctypes
import os

_FINIT_MODULE, _DELETE_MODULE, _IOCTL = 313, 176, 16
_NBD_CLEAR_SOCK = 0xAB04
_libc = ctypes.CDLL(None, use_errno=True)


def syscall(number, *args):
    words = (ctypes.c_long(arg) if isinstance(arg, int) else arg for arg in args)
    result = _libc.syscall(number, *words)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def insmod(parameters, path=None):
    with open(path or os.environ["V6BLK_KO"], "rb") as module:
        syscall(_FINIT_MODULE, module.fileno(), parameters.encode(), 0)


def rmmod():
    syscall(_DELETE_MODULE, b"v6blk", os.O_NONBLOCK)


def clear_nbd_socket(path):
    """Cuts a network disk off, and has it tell its holder that it is gone."""
    with open(path, "rb") as disk:
        syscall(_IOCTL, disk.fileno(), _NBD_CLEAR_SOCK, 0)
