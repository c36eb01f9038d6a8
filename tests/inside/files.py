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
