"""A SQLite database that checks itself: money moves between accounts, and none is made or lost."""

import contextlib
import random
import sqlite3

ACCOUNTS = 300
AREA = -1  # what its commits are acknowledged as


def _connect(root):
    return contextlib.closing(sqlite3.connect(f"{root}/bank", isolation_level=None))


def transfer(root, seed):
    """Yields the number of each transaction once it has been committed."""
    chance = random.Random(seed)
    with _connect(root) as database:
        database.executescript(f"""
            PRAGMA journal_mode = {chance.choice(["DELETE", "WAL"])};
            PRAGMA synchronous = EXTRA;
            BEGIN;
            CREATE TABLE moves (number INTEGER PRIMARY KEY, payer, payee, amount, note);
            CREATE TABLE accounts (name INTEGER PRIMARY KEY, balance, note);
            CREATE INDEX by_balance ON accounts (balance);
            WITH names(name) AS (SELECT 1 UNION SELECT name + 1 FROM names LIMIT {ACCOUNTS})
                INSERT INTO accounts SELECT name, 0, zeroblob(200) FROM names;
            COMMIT;
            """)
        for number in range(1, 1 << 30):
            payer, payee, amount = (chance.randint(1, ACCOUNTS) for _ in range(3))
            database.executescript(f"""
                BEGIN;
                UPDATE accounts SET balance = balance - {amount} WHERE name = {payer};
                UPDATE accounts SET balance = balance + {amount} WHERE name = {payee};
                INSERT INTO moves VALUES ({number}, {payer}, {payee}, {amount}, zeroblob(300));
                COMMIT;
                """)
            yield number


def audit(root):
    """How many transactions it has. Fails unless each is whole, and none is missing between."""
    with _connect(root) as database:

        def one(query):
            return database.execute(query).fetchone()[0]

        assert one("PRAGMA integrity_check") == "ok"
        if not one("SELECT count(*) FROM sqlite_schema"):
            return 0
        wrong = one("""
            SELECT count(*) FROM accounts WHERE balance !=
                (SELECT total(amount) FROM moves WHERE payee = name)
                - (SELECT total(amount) FROM moves WHERE payer = name)
            """)
        assert (wrong, one("SELECT count(*) FROM accounts")) == (0, ACCOUNTS)
        count = one("SELECT count(*) FROM moves")
        assert count == (one("SELECT max(number) FROM moves") or 0)
        return count
