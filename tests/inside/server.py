"""Calls the functions that arrive on standard input, each in a thread of its own."""

import _thread
import sys
from _pickle import dumps, load


def main():
    replying = _thread.allocate_lock()

    def answer(number, function, args, keywords):
        try:
            reply = dumps((number, function(*args, **keywords), None))
        except Exception as error:
            reply = dumps((number, None, error))
        with replying:
            sys.stdout.buffer.write(len(reply).to_bytes(4) + reply)
            sys.stdout.buffer.flush()

    while sys.stdin.buffer.peek(1):
        _thread.start_new_thread(answer, load(sys.stdin.buffer))
