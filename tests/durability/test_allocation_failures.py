"""Allocations that fail. KASAN and kmemleak judge the unwinding."""

import errno
import itertools

import pytest

from tests.inside import files, injection, syscalls
from tests.support.device import CONTROL, Device
from tests.support.logged import Logged
from tests.support.trace import tracing
from tests.support.units import K, M, blocks, option_line

pytestmark = [pytest.mark.debug, pytest.mark.usefixtures("fault_injection")]

# The kernel reports some of its own failed allocations otherwise: EFAULT for a path or a module's
# file, and EINVAL for the name of a new disk.
REFUSALS = {errno.ENOMEM, errno.EFAULT, errno.EINVAL}


@pytest.fixture
def noisy_allocators(lab):
    """The partition scan's vmalloc and a bio_set's new slab print a stack trace as they fail."""
    yield
    lab.sh("true")  # completes the log
    lab.vm.excuse("vmalloc error:")
    lab.vm.excuse("__kmem_cache_create_args(bio-")


def each_allocation_failing(lab, function, *args):
    """Repeat a call with its first allocation failing, then its second, until none is left.

    Yields whether it succeeded, as it may when the kernel can do without.
    """
    lab.call(injection.prepare)
    refused = 0
    for nth in itertools.count(1):
        injected, code = lab.call(injection.with_nth_failing, nth, function, *args)
        assert code == 0 or (injected and code in REFUSALS), f"allocation {nth}: errno {code}"
        refused += code != 0
        yield code == 0
        if not injected:
            break
    print(f"{nth - 1} allocations, {refused} refusals")
    assert refused


@pytest.mark.timeout(3600)
@pytest.mark.usefixtures("noisy_allocators")
@pytest.mark.parametrize("kind", ["ram", "file", "disk"])
def test_add(lab, kind):
    backing, _ = lab.store(kind)
    first = lab.add(nbuf=4)
    cache = {"share": first.name} if kind == "file" else {"nbuf": 8}
    line = option_line({"id": 1, **backing, **cache, "advise": int(kind == "disk")})
    device = Device(lab, 1)
    attempts = each_allocation_failing(lab, files.write, f"{CONTROL}/add", line)
    # The kinds differ only in their first allocations. Hundreds more follow, for sysfs.
    for added in itertools.islice(attempts, None if kind == "disk" else 40):
        assert lab.exists(device.sysfs) == added
        if added:
            device.write(0, 64 * K, 1)
            assert device.tags(0, 64 * K) == [(1, 64 * K)]
            device.remove()
    lab.unload()


@pytest.mark.timeout(1200)
@pytest.mark.usefixtures("noisy_allocators")
def test_add_with_a_pending_log(lab):
    """Up to the allocations for sysfs, which follow the replay."""
    rig = Logged(lab, nbuf=8)
    rig.device.write_fua(0, 8 * K, 1)
    rig.cut_power()
    line = option_line({"id": 1, **rig.options})
    for added in each_allocation_failing(lab, files.write, f"{CONTROL}/add", line):
        if added:
            Device(lab, 1).remove()
        if rig.store.tags(0, 8 * K) == [(1, 8 * K)] and not added:
            break
    assert rig.add().tags(0, 8 * K) == [(1, 8 * K)]


@pytest.mark.usefixtures("noisy_allocators")
@pytest.mark.parametrize(("parameters", "stride"), [("nr_devices=0", 1), ("nbuf=8", 17)])
def test_load(lab, parameters, stride):
    """From the last allocation back to the module's first. `test_add` has all of a device's.

    Those before are the loader's own, and the tracing core warns when one of them fails.
    """
    lab.sh("cp $V6BLK_KO /tmp/v6blk.ko")  # the guest's 9p root does not survive a failure
    insmod = syscalls.insmod, parameters, "/tmp/v6blk.ko"
    lab.call(injection.prepare)
    for _ in range(2):  # the first also fills the kernel's caches
        total = lab.call(injection.count, *insmod)
        lab.call(syscalls.rmmod)
    refused = too_early = 0
    for nth in range(total, 0, -stride):
        with tracing(lab, "module/module_load") as init_began:
            _, code = lab.call(injection.with_nth_failing, nth, *insmod)
        assert code == 0 or code in REFUSALS, f"allocation {nth}: errno {code}"
        assert lab.exists(CONTROL) == (code == 0)
        if code == 0:
            lab.call(syscalls.rmmod)
        assert not lab.devices()
        refused += bool(init_began and code)
        # The loader's count varies a little from one call to the next.
        too_early += 0 if init_began else stride
        if too_early > 20:
            break
    print(f"{total - nth} allocations, {refused} refusals")
    assert refused > 5


@pytest.mark.parametrize(
    ("name", "old", "new"), [("nbuf", 8, 300), ("nbuf", 300, 8), ("advise", 0, 1)]
)
def test_change(lab, name, old, new):
    device, _ = lab.cached("disk", **{name: old})
    device.write(0, M, 1)
    for changed in each_allocation_failing(lab, files.write, f"{device.sysfs}/{name}", new):
        assert device[name] == (new if changed else old)
        device[name] = old
    assert device.tags(0, M) == [(1, M)]


def test_remove(lab):
    device, disk = lab.cached("disk", nbuf=8)
    device.write(0, 16 * K, tag := 1)
    for removed in each_allocation_failing(lab, files.write, f"{CONTROL}/remove", 0):
        assert lab.exists(device.sysfs) != removed
        if removed:
            assert disk.tags(0, 16 * K) == [(tag, 16 * K)]
            lab.add(backing=disk, nbuf=8).write(0, 16 * K, tag := tag + 1)


@pytest.mark.parametrize("kind", ["file", "disk"])
def test_a_miss_without_memory_is_left_to_the_worker(lab, kind):
    device, store = lab.cached(kind)
    store.write(0, 64 * K, 1)
    lab.call(injection.prepare)
    for nth in itertools.count(1):
        device["drop"] = 1
        injected, found = device.inspect(injection.read_with_nth_failing, nth, 64 * K)
        assert found in ([(1, 64 * K)], errno.ENOMEM)  # the caller's own bio may be what failed
        if not injected:
            break
    assert nth > 1
    device.assert_stats(read_errors=0)


@pytest.fixture
def starve(lab):
    lab.cleanup.callback(lab.call, injection.starve_kernel_threads, False)
    return lambda on: lab.call(injection.starve_kernel_threads, on)


def test_write_back_to_a_disk_needs_no_memory(lab, starve):
    device, disk = lab.cached("disk", nbuf=512)
    starve(True)
    device.write(0, 4 * M, 1)
    device.write_each(blocks(0, 400, 2), 2)
    device.fsync()
    assert device.tags(2 * M, 2 * M) == [(1, 2 * M)]
    starve(False)
    device.assert_stats(write_errors=0, read_errors=0)
    assert (disk.tags_of_each(blocks(0, 400, 2)), disk.tags_of_each(blocks(1, 1024, 2))) == (
        {2},
        {1},
    )


def test_ram_that_cannot_get_pages_keeps_the_data_dirty(lab, starve):
    device = lab.add(nbuf=64).quiet()
    device.write(0, 64 * K, 1)
    starve(True)
    with pytest.raises(OSError):
        device.fsync()
    assert device["state"] == "failing"
    starve(False)
    device["drop"] = 1
    assert device.tags(0, 64 * K) == [(1, 64 * K)]
