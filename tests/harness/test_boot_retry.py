"""A boot that dies or hangs before the agent starts is tried once more. Nothing else is."""

import os
import shutil

import pytest

from qemu.arch import GUEST
from qemu.errors import GuestGoneError, VMError
from qemu.machine import Machine
from qemu.vm import VM, Ending

QEMU = GUEST.qemu


@pytest.fixture
def sabotage(kernel, tmp_path, monkeypatch):
    """Puts a line of shell before QEMU. Returns a function that counts its starts."""
    starts = tmp_path / "starts"

    def install(line):
        wrapper = tmp_path / QEMU
        wrapper.write_text(
            f"#!/bin/sh\necho >>{starts}\nstart=$(wc -l <{starts})\n"
            f'{line}\nexec {shutil.which(QEMU)} "$@"\n'
        )
        wrapper.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        return lambda: len(starts.read_text())

    return install


def test_a_panic_in_the_boot_is_retried_and_a_later_one_is_not(sabotage, kernel):
    rootless = f"{GUEST.command_line} quiet panic=-1"
    starts = sabotage(f'[ $start != 1 ] || set -- "$@" -append "{rootless}"')
    with pytest.warns(RuntimeWarning, match="(?s)once more.*Kernel panic"):
        vm = VM(Machine(kernel=kernel, cpus=1, memory="256M"))
    with vm:
        vm.check_log()
        with pytest.raises(GuestGoneError):
            vm.run("echo c >/proc/sysrq-trigger")
        assert vm.wait() is Ending.RESET
    assert starts() == 2


def test_a_second_death_is_an_error(sabotage, kernel):
    starts = sabotage('echo "death $start"; exit 1')
    with (
        pytest.warns(RuntimeWarning, match="death 1"),
        pytest.raises(GuestGoneError, match="death 2"),
    ):
        VM(Machine(kernel=kernel))
    assert starts() == 2


def test_a_boot_that_hangs_is_retried(sabotage, kernel, monkeypatch):
    monkeypatch.setattr("qemu.vm.FIRST_BOOT_TIMEOUT", 1)
    starts = sabotage('[ $start != 1 ] || set -- "$@" -S')  # its CPUs never start
    with pytest.warns(RuntimeWarning, match="once more.*did not boot in 1 s"):
        vm = VM(Machine(kernel=kernel, cpus=1, memory="256M"))
    with vm:
        vm.run("true")
    assert starts() == 2


def test_a_second_hang_is_an_error(sabotage, kernel, monkeypatch):
    monkeypatch.setattr("qemu.vm.FIRST_BOOT_TIMEOUT", 1)
    monkeypatch.setattr("qemu.vm.LAST_BOOT_TIMEOUT", 2)
    sabotage('set -- "$@" -S')
    with (
        pytest.warns(RuntimeWarning, match="did not boot in 1 s"),
        pytest.raises(VMError, match="did not boot in 2 s"),
    ):
        VM(Machine(kernel=kernel))


def test_a_system_that_may_have_loaded_the_module_is_not_retried(sabotage, kernel, tmp_path):
    starts = sabotage("exit 1")
    with pytest.raises(GuestGoneError):
        VM(Machine(kernel=kernel, initrd=tmp_path / "initrd"))
    assert starts() == 1
