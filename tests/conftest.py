"""Guests for the tests. Whatever a guest's kernel reports as a bug fails the test."""

import compileall
import contextlib

import pytest

from qemu.arch import GUEST
from qemu.machine import Disk, Machine
from qemu.payload import CHECKOUT, KERNELS, build
from qemu.vm import VM

pytest.register_assert_rewrite("tests.support")

from tests.support.lab import Lab  # noqa: E402

# kmemleak reports an object only if it is 5 s old and unchanged since an earlier scan.
LEAK_SCAN = """
echo scan >/sys/kernel/debug/kmemleak
sleep 5
echo scan >/sys/kernel/debug/kmemleak
cat /sys/kernel/debug/kmemleak
"""

# An emulator does not speculate, and the defences against that slow each of its returns.
QUICK = "mitigations=off"


def pytest_addoption(parser):
    parser.addoption("--kernel", choices=KERNELS, default="stock", help="the kernel to boot")


@pytest.fixture(scope="session")
def kernel(pytestconfig):
    """The name of the kernel under test, with everything built for it."""
    name = pytestconfig.getoption("kernel")
    capture = pytestconfig.pluginmanager.getplugin("capturemanager")
    with capture.global_and_fixture_disabled():
        build(name, ctl=True)
    # A guest cannot write to the checkout, so it would compile these again for every test.
    for package in "qemu", "tests/inside", "tests/powercut":
        compileall.compile_dir(CHECKOUT / package, quiet=1)
    return name


def retire(vm):
    """Stop a guest, after a last look for leaks and splats."""
    with vm:
        if vm.running and vm.machine.kernel == "debug":
            leaks = vm.run(LEAK_SCAN, timeout=300).stdout
            assert not leaks, f"kmemleak found:\n{leaks}"
        vm.kill()
        vm.check_log()


class SharedGuest:
    """Boots on first use, and again after a test has spoilt the guest."""

    def __init__(self, kernel, directory):
        self.kernel = kernel
        self.directory = directory
        self.vm = None

    def take(self):
        if self.vm is None:
            disks = [
                Disk.create(self.directory / "vda", 1 << 30),
                Disk.create(self.directory / "vdb", 1 << 30, sector_size=4096),
            ]
            self.vm = VM(Machine(kernel=self.kernel, disks=disks, append=QUICK))
        return self.vm

    def give_back(self):
        try:
            try:
                self.vm.run(["tests/reset-guest"])
            finally:
                self.vm.check_log()
        except BaseException:
            self.vm.close()
            self.vm = None
            raise


@pytest.fixture(scope="session")
def shared_guest(kernel, tmp_path_factory):
    shared = SharedGuest(kernel, tmp_path_factory.mktemp("shared-guest"))
    yield shared
    if shared.vm:
        retire(shared.vm)


@pytest.fixture
def guest(shared_guest):
    """The shared `VM`, clean and with the module not loaded.

    /dev/vda and /dev/vdb are 1 GiB of zeroes, with sectors of 512 and 4096 bytes.
    """
    vm = shared_guest.take()
    start = len(vm.log)
    yield vm
    print(vm.log[start:][-8000:], end="")  # pytest shows it if the test failed
    shared_guest.give_back()


@pytest.fixture
def boot(kernel):
    """A function that boots a private `VM`, taking the fields of `Machine`."""
    with contextlib.ExitStack() as stack:

        def boot_one(**fields):
            if fields.get("suspend") and not GUEST.can_suspend:
                pytest.skip(f"QEMU cannot suspend an {GUEST.name} guest to RAM")
            vm = VM(Machine(**{"kernel": kernel, "append": QUICK, **fields}))
            stack.callback(retire, vm)
            return vm

        yield boot_one


@pytest.fixture
def lab(guest):
    """The shared guest as a `Lab`."""
    lab = Lab(guest)
    with lab.cleanup:
        yield lab


@pytest.fixture(scope="session")  # so that it skips before a guest is taken
def fault_injection(kernel):
    if kernel != "debug":
        pytest.skip("the stock kernel has no fault injection: run `make test-debug`")
