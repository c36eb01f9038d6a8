"""A cache that cannot be made costs speed, never the boot. The tests are the steps of one story."""

import dataclasses

import pytest

from qemu.vm import VM
from tests.support.expect import until
from tests.support.system import LVM_FILTER, booted, disk_under, new_initrd, partitioned

pytestmark = pytest.mark.timeout(1800)  # two boots

SET_UP = r"""
mkdir /srv/{disk,image,region,volume,logged}
systemctl mask nbd-server e2scrub_reap
mkfs.vfat /dev/vda1
mkfs.ext4 -q -L home /dev/vda3
mkfs.ext4 -q -L disk /dev/vdc
mkfs.ext4 -q -L image /root/image 16M
mkfs.ext4 -q -L region -E offset=$((1 << 20)) /root/regions 16M
vgcreate -q group /dev/vdd; lvcreate -qn volume -L 32M group
mkfs.ext4 -q -L volume /dev/group/volume
mkfs.ext4 -q -L logged /dev/vde
printf ',128M\n,\n' | sfdisk -q /dev/vdb; udevadm settle
"""
LAZY = "age_ms=3600000 drain_ms=0"
ROOT = f"id=0 backing=/dev/vda log=/dev/vdb1 cache_size=256M {LAZY} initramfs"
OTHERS = f"""
id=1 backing=/dev/vdc
id=2 backing=/root/image share=v6blk1
id=3 backing=/root/regions offset=1M
id=4 backing=/dev/vdd
id=5 backing=/dev/vde log=/dev/vdb2 {LAZY}
"""
FSTAB = """
LABEL=root / ext4 defaults 0 1
LABEL=home /home ext4 defaults 0 2
LABEL=disk /srv/disk ext4 x-systemd.requires=v6blk@1.service 0 2
LABEL=image /srv/image ext4 defaults 0 2
LABEL=region /srv/region ext4 defaults 0 2
LABEL=volume /srv/volume ext4 x-systemd.requires=v6blk@4.service 0 2
LABEL=logged /srv/logged ext4 defaults 0 2
"""
MOUNTS = ["/", "/home", "/srv/disk", "/srv/image", "/srv/region", "/srv/volume", "/srv/logged"]
CACHED = ["v6blk0p2", "v6blk0p3", "v6blk1", "v6blk2", "v6blk3", "dm-0", "v6blk5"]
BARE = ["vda2", "vda3", "vdc", "loop", "loop", "dm-0", "vde"]
NOTES = " ".join(f"{mount}/note" for mount in MOUNTS)


def configure(vm, text):
    vm.run("cat >/etc/v6blk.conf", stdin=text)


def disks(vm):
    names = [disk_under(vm, mount) for mount in MOUNTS]
    return ["loop" if name.startswith("loop") else name for name in names]


@pytest.fixture(scope="module")
def systems(machine, tmp_path_factory):
    """One machine with three initramfs images, and what was said as each was made."""
    machine, directory = partitioned(machine, "gpt"), tmp_path_factory.mktemp("initrd")
    made = {}

    def make(name):
        said = new_initrd(vm, directory / name)
        made[name] = dataclasses.replace(machine, initrd=directory / name), said

    with booted(machine) as vm:
        vm.run(SET_UP + LVM_FILTER, timeout=600)
        vm.run("cat >/etc/fstab", stdin=FSTAB)
        configure(vm, ROOT + OTHERS)
        vm.run("v6blkctl up --check")
        make("good")
        vm.run("mv /lib/modules/*/v6blk.ko /root")
        make("no module")
        vm.run("mv /root/v6blk.ko /lib/modules/*/")
        configure(
            vm, ROOT.replace("cache_size", "cache-size") + OTHERS.replace("\n", " fast\n")[5:]
        )
        make("misspelt")
    return made


def test_misspelt_lines_are_reported_and_their_stores_given_back(systems):
    machine, said = systems["misspelt"]
    assert "W: v6blk: /etc/v6blk.conf, line 1: cache-size=256M: unknown option" in said
    assert "line 6: fast: unknown option" in said
    with booted(machine) as vm:
        assert disks(vm) == BARE
        journal = vm.run("journalctl --unit v6blk@1").stdout
        assert "line 2: fast: unknown" in journal and "with /dev/vdc in its place" in journal

        # A corrected line takes its store again, but never from under a mount.
        configure(vm, ROOT + OTHERS)
        refused = vm.run("v6blkctl up", check=False, timeout=300)
        assert refused.stderr.count("stands in for its device, and is in use") == 2
        assert not refused.stdout and disks(vm) == BARE
        vm.run("umount /srv/{disk,image}; v6blkctl up || udevadm settle", timeout=300)
        vm.run("mount /srv/disk; mount /srv/image")
        assert disks(vm)[2:4] == CACHED[2:4]
        vm.run("umount /srv/region")


def crash_with_writes_in_the_logs(machine, words, then="true"):
    """The root is named by the bare disk here, as some boot loaders do."""
    with VM(dataclasses.replace(machine, append=f"{machine.append} root=/dev/vda2")) as vm:
        assert disks(vm) == CACHED
        vm.run(f"{then}; echo {words} | tee {NOTES}; sync", timeout=600)
        for number in 0, 5:
            pending = vm.run(f"cat /sys/block/v6blk{number}/cache/stats/log_pending_bytes")
            assert int(pending.stdout) > 0
        vm.kill()
        vm.check_log()


def assert_boots_bare(machine, words):
    with booted(machine) as vm:
        assert disks(vm) == BARE
        assert vm.run(f"cat {NOTES}").stdout == f"{words}\n" * len(MOUNTS)
        assert "/dev/vdb2: replayed" in vm.run("journalctl --boot --unit v6blk@5").stdout
        assert "/dev/vdb1: replayed" in vm.console
        assert not vm.run("systemctl --failed --no-legend").stdout
        vm.run("test ! -e /sys/kernel/v6blk; systemctl restart v6blk@2", timeout=300)
        until(lambda: disks(vm) == BARE, timeout=120)


def test_v6blk_off_replays_the_logs_and_boots_without_a_cache(systems):
    good, _ = systems["good"]
    crash_with_writes_in_the_logs(good, "off")
    assert_boots_bare(dataclasses.replace(good, append=f"{good.append} v6blk=off"), "off")


def test_so_does_a_kernel_that_has_no_module(systems):
    machine, said = systems["no module"]
    assert "has no module, so it will boot without a cache" in said
    crash_with_writes_in_the_logs(systems["good"][0], "gone", then="rm /lib/modules/*/v6blk.ko")
    assert_boots_bare(machine, "gone")
