"""Small text files, such as those of sysfs and /proc."""

import os


def read(path):
    with open(path, "rb") as file:
        return file.read().decode(errors="replace").removesuffix("\n")


def write(path, value):
    """One write(2), as sysfs wants."""
    fd = os.open(path, os.O_WRONLY)
    try:
        os.write(fd, value if isinstance(value, bytes) else str(value).encode())
    finally:
        os.close(fd)


def read_numbers(directory):
    return {name: int(read(f"{directory}/{name}")) for name in os.listdir(directory)}


def create(path, size):
    with open(path, "wb") as file:
        file.truncate(size)


def sealed(size):
    """The path of a new file in memory that nobody can write."""
    import fcntl

    fd = os.memfd_create("sealed", os.MFD_ALLOW_SEALING)
    os.ftruncate(fd, size)
    fcntl.fcntl(fd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE)
    return f"/proc/{os.getpid()}/fd/{fd}"


def listed_blocks(path, length):
    """The blocks in a device's file `buffers`, which is read so many bytes at a time."""
    with open(path, "rb", buffering=0) as file:
        data = b"".join(iter(lambda: file.read(length), b""))
    return memoryview(data).cast("Q")[::3].tolist()
