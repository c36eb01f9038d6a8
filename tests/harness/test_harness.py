"""The contract of qemu/run, and of the package behind it."""

import random
import subprocess

import pytest

from qemu.arch import AMD64, ARM64, GUEST
from qemu.errors import CommandError, GuestGoneError, GuestTimeoutError, SplatError
from qemu.kernel_log import find_splat, traces_under
from qemu.machine import Disk, Machine
from qemu.payload import CHECKOUT
from qemu.vm import VM, Ending
from tests.support.expect import until


def qemu_run(*args, stdin=b"", machine=("--cpus", "1", "--memory", "256M", "--no-ctl")):
    """By default on the machine that boots soonest."""
    return subprocess.run(
        [CHECKOUT / "qemu/run", *machine, *args], input=stdin, capture_output=True, check=False
    )


def test_streams_and_status_are_the_commands():
    data = random.Random(1).randbytes(300_000)
    script = 'cat; echo "$1" >&2; exit 7'
    done = qemu_run("--", "sh", "-c", script, "sh", "a 'b' $c", stdin=data, machine=())
    assert (done.returncode, done.stderr) == (7, b"a 'b' $c\n")
    assert done.stdout == data


def test_disks_share_and_memory(tmp_path):
    first = Disk.create(tmp_path / "a, b", 1 << 20).path
    second = Disk.create(tmp_path / "c", 2 << 20).path
    script = """
        blockdev --getsize64 --getss /dev/vda /dev/vdb >/share/sizes
        printf unsynced >/dev/vda
        awk '/MemTotal/ { print $2 }' /proc/meminfo
        """
    done = qemu_run(
        *("--disk", first, "--disk", f"{second},iops=500,bps=1000000,sector_size=4096"),
        *("--share", tmp_path, "--memory", "512M", "--", script),
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "sizes").read_text().split() == ["1048576", "512", "2097152", "4096"]
    assert first.read_bytes().startswith(b"unsynced")
    assert 256 << 10 < int(done.stdout) <= 512 << 10


@pytest.mark.parametrize(
    ("script", "status", "message"),
    [
        ("sleep 1000", 124, b"timeout"),
        ("reboot -f", 125, b"the guest reset"),
        ("sleep 0.5; echo c >/proc/sysrq-trigger", 125, b"Kernel panic"),
        ("poweroff -f -n; exit 1", 0, b""),
    ],
)
def test_endings(script, status, message):
    timeout = "3" if status == 124 else "60"
    done = qemu_run("--timeout", timeout, "--", f"echo before; {script}")
    assert (done.returncode, done.stdout) == (status, b"before\n")
    assert message in done.stderr


def test_icount_makes_a_nanosecond_of_each_instruction():
    loop = {
        AMD64: "ffcf 75fc c3",  # dec edi; jnz back; ret
        ARM64: "00040071 e1ffff54 c0035fd6",  # subs w0, w0, 1; b.ne back; ret
    }
    program = f"""if True:
        import ctypes, mmap, os, time
        code = mmap.mmap(-1, 4096, mmap.MAP_PRIVATE, mmap.PROT_WRITE | mmap.PROT_EXEC)
        code.write(bytes.fromhex("{loop[GUEST]}"))
        address = ctypes.addressof(ctypes.c_char.from_buffer(code))
        count_down = ctypes.CFUNCTYPE(None, ctypes.c_int)(address)
        start = time.monotonic_ns()
        count_down(50_000_000)
        print(os.cpu_count(), time.monotonic_ns() - start)
        """
    done = qemu_run("--", "python3", "-S", "-c", program, machine=("--icount", "--no-ctl"))
    assert done.returncode == 0, done.stderr
    cpus, nanoseconds = map(int, done.stdout.split())
    assert cpus == 1 and nanoseconds == pytest.approx(100_000_000, rel=0.02)


def test_a_splat_fails_a_command_that_succeeded():
    done = qemu_run("--", "echo l >/proc/sysrq-trigger")
    assert done.returncode == 125
    assert b"call trace:" in done.stderr.lower()


@pytest.mark.parametrize(
    "option", [("--disk", "/missing"), ("--share", "/missing"), ("--timeout", "0")]
)
def test_bad_options_are_named(option):
    done = qemu_run(*option, "--", "true")
    assert done.returncode == 2
    assert f"argument {option[0]}".encode() in done.stderr


def test_the_guest_is_as_promised(guest):
    guest.run("test -f $V6BLK_KO; test ! -e /sys/module/v6blk; touch /tmp/a /mnt/a")
    guest.run("type python3 fio jq dmsetup sfdisk modprobe {mkfs,fsck}.{ext4,xfs,btrfs,vfat,minix}")
    assert guest.run("id -u; ls /sys/class/net").stdout == "0\nlo\n"
    assert "Read-only" in guest.run("touch /src/a", check=False).stderr


def test_failing_commands(guest):
    with pytest.raises(CommandError, match="why"):
        guest.run("echo why >&2; false | true; true")
    assert guest.run(["no-such-program"], check=False).status == 127
    assert guest.run("kill -KILL $$", check=False).status == 137
    with pytest.raises(GuestTimeoutError):
        guest.run("sleep 1000", timeout=0.5)
    guest.run("while pgrep -x sleep; do :; done", timeout=30)


def test_a_disk_counts_its_requests_and_can_be_throttled(guest):
    before = guest.requests(1)
    guest.run("dd if=/dev/vdb of=/dev/vdb bs=4k count=3 iflag=direct oflag=direct conv=fsync")
    assert [now - then for now, then in zip(guest.requests(1), before, strict=True)] == [3, 3, 1]

    guest.throttle(1, bps=1)
    try:
        reader = guest.start("dd if=/dev/vdb of=/dev/null bs=4k count=2 iflag=direct")
        until(lambda: guest.requests(1).reads > before.reads + 3)
        until(lambda: guest.run("cat /sys/block/vdb/inflight").stdout.split() == ["1", "0"])
        assert reader.running
    finally:
        guest.throttle(1)
    reader.wait()


def test_commands_run_side_by_side(guest):
    echo = guest.start(["cat"])
    guest.run("sleep 1000 &")
    echo.write(b"one\n")
    assert next(echo.lines()) == "one"
    echo.close_stdin()
    assert echo.wait().status == 0


@pytest.mark.debug
def test_reset_undoes_a_stack_of_devices(guest):
    guest.run("""
        insmod $V6BLK_KO backing=/dev/vda
        mkfs.ext4 -q /dev/v6blk0
        mount /dev/v6blk0 /mnt
        truncate -s 8M /mnt/image
        dmsetup create top --table "0 1000 linear $(losetup --find --show /mnt/image) 0"
        sleep 1000 </dev/mapper/top &
    """)
    guest.run(["tests/reset-guest"])
    guest.run("test ! -e /sys/module/v6blk; test ! -e /mnt/image; cmp -n 1M /dev/vda /dev/zero")


def test_a_hung_task_is_a_splat(kernel, tmp_path):
    disks = [Disk.create(tmp_path / "disk", 8 << 20)]
    with VM(Machine(kernel=kernel, disks=disks, cpus=1)) as vm:
        vm.check_log()
        vm.run("""
            echo 1 >/proc/sys/kernel/hung_task_timeout_secs
            mkfs.ext4 -q /dev/vda
            mount /dev/vda /mnt
            fsfreeze --freeze /mnt
            touch /mnt/file &
        """)
        until(lambda: "blocked for more than" in vm.log)
        with pytest.raises(SplatError, match="blocked"):
            vm.check_log()


def test_a_power_cut_keeps_what_the_guest_had_said(boot):
    vm = boot(cpus=1)
    process = vm.start("printf '1\\n2\\nunfinished'; sleep 1000")
    lines = process.lines()
    assert next(lines) == "1"
    vm.run("true")
    vm.kill()
    assert list(lines) == ["2"]
    assert vm.wait() is Ending.KILLED
    with pytest.raises(GuestGoneError):
        vm.run("true")


def test_suspend_and_wake(boot):
    vm = boot(suspend=True)
    sleeper = vm.start("echo mem >/sys/power/state")
    vm.wait_suspended()
    vm.wake()
    sleeper.wait()
    assert "PM: suspend exit" in vm.log
    assert vm.run("cat LICENSE").stdout == (CHECKOUT / "LICENSE").read_text()


@pytest.mark.parametrize(
    "line",
    [
        "BUG: KASAN: slab-use-after-free in f+0x1/0x2",
        "WARNING: possible circular locking dependency detected",
        "watchdog: BUG: soft lockup - CPU#0 stuck for 22s!",
        "Internal error: Oops: 0000000096000004 [#1]  SMP",
        "Call trace:",
        "rust_kernel: panicked at main.rs:1:1:",
        "kmemleak: 2 new suspected memory leaks (see /sys/kernel/debug/kmemleak)",
    ],
)
def test_reports_are_recognised(line):
    harmless = "[    0.100000] Speculative Return Stack Overflow: WARNING: See the manual\n"
    assert find_splat(harmless) is None
    assert line in find_splat(f"{harmless}[    1.000000] {line}\n")


def test_an_excuse_covers_only_the_reports_that_it_names():
    provoked = "[ 1.0] sh: vmalloc error: size 1\n[ 1.1] CPU: 0\n[ 1.2] Call Trace:\n"
    other = "[ 2.0] sh: page allocation stall\n[ 2.1] Call Trace:\n"
    excused = traces_under(provoked + other, "vmalloc error:")
    assert find_splat(provoked) and not find_splat(provoked, excused)
    assert find_splat(provoked + other, excused)
    assert find_splat(provoked.replace("[ 1.", "[ 3."), excused)
