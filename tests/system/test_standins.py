"""What takes the place of a device whose line fails, with real udev, in one boot."""

import pytest

from tests.support.system import booted

LAZY = "age_ms=3600000 drain_ms=0"


@pytest.fixture(scope="module")
def vm(machine):
    with booted(machine) as vm:
        vm.run("modprobe v6blk nr_devices=0")
        yield vm
        vm.run("rm /etc/v6blk.conf")


def start(vm, conf, name=0):
    """What a unit does."""
    vm.run("cat >/etc/v6blk.conf; udevadm trigger --settle -s block", stdin=conf, timeout=300)
    done = vm.run(f"v6blkctl boot start {name}", check=False, timeout=300)
    vm.run("udevadm settle", timeout=300)
    return done


def labelled(vm, label):
    return vm.run(f"realpath -qe /dev/disk/by-label/{label} || true").stdout.strip()


def leave_a_write_in_the_log(vm, store, log):
    """As a crash would: the filesystem is labelled `new` in the log, and `old` in the store."""
    vm.run(
        f"""
        mkfs.ext4 -qF -L old /root/live 16M; rm -f /root/live.log; fallocate -l 8M /root/live.log
        echo id=9 backing=/root/live log=/root/live.log {LAZY} >/sys/kernel/v6blk/add
        e2label /dev/v6blk9 new; sync /dev/v6blk9
        cp /root/live /root/crashed; cp /root/live.log {log}
        v6blkctl remove 9; dd if=/root/crashed of={store} conv=notrunc,fsync status=none
        test $(e2label {store}) = old
        """,
        timeout=300,
    )


def test_a_misspelt_log_is_replayed_all_the_same(vm):
    leave_a_write_in_the_log(vm, "/root/live", "/root/log")
    assert start(vm, "id=0 backing=/root/live logs=/root/log commit_ms=5000").status == 0
    assert labelled(vm, "new").startswith("/dev/loop") and not labelled(vm, "old")
    vm.run("v6blkctl boot stop 0; udevadm settle")
    assert not labelled(vm, "new")


def test_a_store_stays_hidden_while_a_device_above_it_has_a_log_to_replay(vm):
    leave_a_write_in_the_log(vm, "/dev/vdb", "/root/log")
    done = start(vm, "id=0 backing=/dev/vdb mode=fast\nid=1 backing=/dev/v6blk0 log=/root/log")
    assert done.status == 1 and "stays hidden" in done.stderr and not labelled(vm, "old")


def test_a_misspelt_restriction_still_holds(vm):
    vm.run("mkfs.ext4 -q -L guarded /dev/vdc")
    assert start(vm, "id=0 backing=/dev/vdc partscan=of").status == 1
    assert not labelled(vm, "guarded")
    assert start(vm, "id=0 backing=/dev/vdc read-only").status == 0
    assert vm.run(["blockdev", "--getro", labelled(vm, "guarded")]).stdout == "1\n"


def test_a_region_is_given_back_beside_one_that_is_cached(vm):
    vm.run(f"mkfs.ext4 -q -L second -E offset={32 << 20} /dev/vdd 16M")
    conf = "id=0 backing=/dev/vdd size=32M\nid=1 backing=/dev/vdd offset=32M mode=fast"
    assert [start(vm, conf, name).status for name in (0, 1)] == [0, 0]
    assert labelled(vm, "second").startswith("/dev/loop")
