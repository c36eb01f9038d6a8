"""Runs in the guest: commits to a new SQLite database, and prints how many seconds that took."""

import contextlib
import random
import sqlite3
import sys
import time


def commit(path: str, transactions: int) -> float:
    chance = random.Random(1)
    with contextlib.closing(sqlite3.connect(path)) as database:
        start = time.monotonic()
        database.execute("CREATE TABLE notes (key INTEGER UNIQUE, body BLOB)")
        for _ in range(transactions):
            notes = [(chance.getrandbits(60), chance.randbytes(200)) for _ in range(5)]
            with database:
                database.executemany("INSERT INTO notes VALUES (?, ?)", notes)
        return time.monotonic() - start


if __name__ == "__main__":
    print(commit(sys.argv[1], int(sys.argv[2])))
