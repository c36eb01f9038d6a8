"""The guest's process 1: runs the host's commands and forwards the kernel's log.

As process 1 it survives `kill -9 -1` and the OOM killer. It imports only what
is built into the interpreter, since every import lengthens the boot.
"""

import os
import select

from qemu import protocol

_SIGPIPE, _SIGXFSZ = 13, 25  # Python ignores these; its children must not
_REAP_INTERVAL_MS = 1000


class Agent:
    def __init__(self, port: str) -> None:
        self.port = os.open(port, os.O_RDWR)
        self.kmsg = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
        self.decoder = protocol.Decoder()
        self.poller = select.poll()
        self.running: dict[int, tuple[int, int]] = {}  # job: process id, pidfd
        self.outputs: dict[int, tuple[int, int]] = {}  # pipe: frame kind, job
        self.inputs: dict[int, int] = {}  # job: pipe
        self.unwritten: dict[int, tuple[int, bytes]] = {}  # pipe: job, bytes

    def serve(self) -> None:
        self.poller.register(self.port, select.POLLIN)
        self.poller.register(self.kmsg, select.POLLIN)
        self.forward_log()
        self.send(protocol.READY, 0)
        while True:
            for fd, _ in self.poller.poll(_REAP_INTERVAL_MS):
                if fd == self.port:
                    self.receive()
                elif fd == self.kmsg:
                    self.forward_log()
                elif fd in self.outputs:
                    self.forward_output(fd)
                elif fd in self.unwritten:
                    self.write_input(fd)
            self.reap()

    def send(self, kind: int, job: int, payload: bytes = b"") -> None:
        frame = protocol.encode(kind, job, payload)
        while frame:
            frame = frame[os.write(self.port, frame) :]

    def receive(self) -> None:
        for kind, job, payload in self.decoder.feed(os.read(self.port, protocol.CHUNK)):
            if kind == protocol.SPAWN:
                self.spawn(job, payload.split(b"\0"))
            elif kind == protocol.STDIN and job in self.inputs:
                self.accept_input(job, payload)
            elif kind == protocol.SIGNAL and job in self.running:
                os.killpg(self.running[job][0], payload[0])

    def spawn(self, job: int, argv: list[bytes]) -> None:
        stdin, stdout, stderr = os.pipe(), os.pipe(), os.pipe()
        theirs = stdin[0], stdout[1], stderr[1]
        self.inputs[job] = stdin[1]
        os.set_blocking(stdin[1], False)
        for kind, fd in (protocol.STDOUT, stdout[0]), (protocol.STDERR, stderr[0]):
            self.outputs[fd] = kind, job
            os.set_blocking(fd, False)
            self.poller.register(fd, select.POLLIN)
        try:
            pid = os.posix_spawnp(
                argv[0],
                argv,
                os.environ,
                file_actions=[(os.POSIX_SPAWN_DUP2, fd, n) for n, fd in enumerate(theirs)],
                setsid=True,
                setsigdef=(_SIGPIPE, _SIGXFSZ),
            )
        except (OSError, ValueError) as error:
            self.send(protocol.STDERR, job, os.fsencode(f"{error}\n"))
            self.finish(job, 127 if isinstance(error, FileNotFoundError) else 126)
        else:
            pidfd = os.pidfd_open(pid)
            self.poller.register(pidfd, select.POLLIN)
            self.running[job] = pid, pidfd
        for fd in theirs:
            os.close(fd)

    def accept_input(self, job: int, data: bytes) -> None:
        if data:
            self.unwritten[self.inputs[job]] = job, data
            self.poller.register(self.inputs[job], select.POLLOUT)
        else:
            self.close_input(job)

    def write_input(self, fd: int) -> None:
        job, data = self.unwritten[fd]
        try:
            data = data[os.write(fd, data) :]
        except BlockingIOError:
            return
        except BrokenPipeError:
            self.close_input(job)
            self.send(protocol.STDIN_TAKEN, job, b"\0")
            return
        if data:
            self.unwritten[fd] = job, data
        else:
            del self.unwritten[fd]
            self.poller.unregister(fd)
            self.send(protocol.STDIN_TAKEN, job, b"\1")

    def close_input(self, job: int) -> None:
        fd = self.inputs.pop(job)
        if self.unwritten.pop(fd, None):
            self.poller.unregister(fd)
        os.close(fd)

    def forward_output(self, fd: int) -> None:
        try:
            data = os.read(fd, 16 * protocol.CHUNK)  # all that a pipe can hold
        except BlockingIOError:
            return
        if data:
            self.send(*self.outputs[fd], data)
        else:
            del self.outputs[fd]
            self.poller.unregister(fd)
            os.close(fd)

    def forward_log(self) -> None:
        records = []
        while True:
            try:
                records.append(os.read(self.kmsg, 8192))
            except BrokenPipeError:  # the log wrapped; go on with what is left
                continue
            except BlockingIOError:
                break
        if records:
            self.send(protocol.LOG, 0, b"".join(records))

    def reap(self) -> None:
        """Collect finished jobs, and the orphans that process 1 inherits."""
        while True:
            try:
                pid, status = os.waitpid(-1, os.WNOHANG)
            except ChildProcessError:
                return
            if not pid:
                return
            for job in [job for job, (leader, _) in self.running.items() if leader == pid]:
                _, pidfd = self.running.pop(job)
                self.poller.unregister(pidfd)
                os.close(pidfd)
                code = os.waitstatus_to_exitcode(status)
                self.finish(job, code if code >= 0 else 128 - code)

    def finish(self, job: int, status: int) -> None:
        """Report an exit after all that led to it, not waiting for daemons left behind."""
        for fd in [fd for fd, (_, owner) in self.outputs.items() if owner == job]:
            self.forward_output(fd)
        if job in self.inputs:
            self.close_input(job)
        self.forward_log()
        self.send(protocol.EXIT, job, bytes([status]))


def main() -> None:
    (port,) = (name for name in os.listdir("/dev") if name.startswith("vport"))
    Agent(f"/dev/{port}").serve()
