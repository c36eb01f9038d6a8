"""A small NBD server on the loopback. nbd-server spends seconds on key parameters at each start."""

import contextlib
import os
import socket
import struct
import threading

_OPTION, _REQUEST = struct.Struct(">8xII"), struct.Struct(">6xHQQI")
_EXPORT_NAME, _UNSUPPORTED = 1, 2**31 + 1
_READ, _WRITE, _DISCONNECT = range(3)
_HAS_FLUSH = 0b101
_sockets = []


def start(path):
    listener = socket.create_server(("127.0.0.1", 10809))
    _sockets.append(listener)
    threading.Thread(target=_accept, args=(listener, path), daemon=True).start()


def kill():
    while _sockets:
        with _sockets.pop() as open_socket, contextlib.suppress(OSError):
            open_socket.shutdown(socket.SHUT_RDWR)


def _accept(listener, path):
    with contextlib.suppress(OSError):
        while client := listener.accept()[0]:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _sockets.append(client)
            threading.Thread(target=_serve, args=(client, path), daemon=True).start()


def _serve(client, path):
    ended = contextlib.suppress(OSError, struct.error)
    with ended, client.makefile("rb") as requests, open(path, "r+b", buffering=0) as image:
        _negotiate(client, requests, os.path.getsize(path))
        while True:
            kind, cookie, offset, length = _REQUEST.unpack(requests.read(_REQUEST.size))
            if kind == _DISCONNECT:
                return client.shutdown(socket.SHUT_RDWR)
            if kind == _WRITE:
                os.pwrite(image.fileno(), requests.read(length), offset)
            data = os.pread(image.fileno(), length, offset) if kind == _READ else b""
            client.sendall(struct.pack(">IIQ", 0x67446698, 0, cookie) + data)


def _negotiate(client, requests, size):
    client.sendall(b"NBDMAGICIHAVEOPT\0\1")
    requests.read(4)
    while True:
        option, length = _OPTION.unpack(requests.read(_OPTION.size))
        requests.read(length)
        if option == _EXPORT_NAME:
            return client.sendall(struct.pack(">QH124x", size, _HAS_FLUSH))
        client.sendall(struct.pack(">QIII", 0x3E889045565A9, option, _UNSUPPORTED, 0))
