"""A tree of files, to exercise a filesystem with."""

import os
import random
import zlib


def build(root, seed):
    """Create, overwrite, extend, truncate, rename and delete. Returns what `survey` should find."""
    chance = random.Random(seed)
    contents = {}
    for n in range(48):
        name = f"d{n % 4}/f{n}"
        os.makedirs(os.path.dirname(f"{root}/{name}"), exist_ok=True)
        contents[name] = data = bytearray(chance.randbytes(chance.randrange(1 << 8 + n % 13)))
        with open(f"{root}/{name}", "wb") as file:
            file.write(data)

    for n, (name, data) in enumerate(list(contents.items())):
        offset = chance.randint(0, len(data))
        with open(f"{root}/{name}", "r+b", buffering=0) as file:
            if n % 3:
                data[offset : offset + 5000] = patch = chance.randbytes(5000)
                os.pwrite(file.fileno(), patch, offset)
            else:
                del data[offset:]
                file.truncate(offset)
            if n % 8 == 0:
                os.fsync(file.fileno())
        if n % 5 == 0:
            os.rename(f"{root}/{name}", f"{root}/moved{n}")
            contents[f"moved{n}"] = contents.pop(name)
        elif n % 7 == 0:
            os.unlink(f"{root}/{name}")
            del contents[name]
    return {name: zlib.crc32(data) for name, data in contents.items()}


def survey(root):
    """Each file's checksum."""
    found = {}
    for directory, _, names in os.walk(root):
        for name in names:
            with open(f"{directory}/{name}", "rb") as file:
                found[os.path.relpath(file.name, root)] = zlib.crc32(file.read())
    return found
