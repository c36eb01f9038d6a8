"""Runs in the guest: commits to a new SQLite database.

`PATH COUNT` prints how many seconds so many commits take, and `PATH --seconds N` how many it makes
a second in that time.
"""

import contextlib
import random
import sqlite3
import sys
import time
from collections.abc import Callable


def commit(path: str, is_done: Callable[[int, float], bool]) -> tuple[int, float]:
    """Returns the commits and their seconds, which `is_done` is asked about after each."""
    chance, commits = random.Random(1), 0
    with contextlib.closing(sqlite3.connect(path)) as database:
        start = time.monotonic()
        database.execute("CREATE TABLE notes (key INTEGER UNIQUE, body BLOB)")
        while not is_done(commits, seconds := time.monotonic() - start):
            notes = [(chance.getrandbits(60), chance.randbytes(200)) for _ in range(5)]
            with database:
                database.executemany("INSERT INTO notes VALUES (?, ?)", notes)
            commits += 1
        return commits, seconds


def main(path: str, *limit: str) -> None:
    if limit[0] == "--seconds":
        commits, seconds = commit(path, lambda _, seconds: seconds >= float(limit[1]))
        print(commits / seconds)
    else:
        print(commit(path, lambda commits, _: commits >= int(limit[0]))[1])


if __name__ == "__main__":
    main(*sys.argv[1:])
