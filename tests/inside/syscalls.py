"""x86-64 system calls that Python lacks, for their exact errno."""

import ctypes
import os

_FINIT_MODULE, _DELETE_MODULE = 313, 176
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
