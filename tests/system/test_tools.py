"""udev, LVM, btrfs, ISO 9660 and DKMS, in one boot."""

import re

import pytest

from tests.support.expect import until
from tests.support.system import LVM_FILTER, booted


@pytest.fixture(scope="module")
def vm(machine):
    with booted(machine) as vm:
        vm.run("modprobe v6blk nr_devices=0")
        yield vm


def sh(vm, script):
    return vm.run(f"{script}\nudevadm settle", timeout=300).stdout.strip()


def target(vm, link):
    return sh(vm, f"realpath -qe /dev/disk/{link} || true")


def properties(vm, node):
    lines = sh(vm, f"udevadm info --query property {node}").splitlines()
    return dict(line.split("=", 1) for line in lines)


def test_links_follow_mkfs_and_partitions_as_on_a_loop_device(vm):
    sh(vm, "truncate -s 32M /root/ours /root/peer")
    for name, create in ("peer", "losetup -fP --show"), ("ours", "v6blkctl create"):
        device = sh(vm, f"{create} /root/{name}")
        sh(vm, f"mkfs.ext4 -q -L {name} {device}")
        assert target(vm, f"by-label/{name}") == device
        sh(vm, f"echo name={name}-part | sfdisk -q --wipe always --label gpt {device}")
        uuid = sh(vm, f"sfdisk --part-uuid {device} 1").lower()
        links = f"by-label/{name}", f"by-partlabel/{name}-part", f"by-partuuid/{uuid}"
        assert [target(vm, link) for link in links] == ["", f"{device}p1", f"{device}p1"]
        sequence = properties(vm, device)["DISKSEQ"]
        assert target(vm, f"by-diskseq/{sequence}-part1") == f"{device}p1"
    # udev has it open for a moment after each of these.
    sh(vm, f"for _ in 1 2 3; do : >{device}; v6blkctl remove {device}; v6blkctl create; done")
    sh(vm, f"v6blkctl remove {device}")


def test_a_rule_can_set_the_cache_when_the_device_arrives(vm):
    rule = 'ACTION=="add", KERNEL=="v6blk9", ATTR{cache/mode}="writethrough"'
    rule += ', ATTR{cache/bdflush/age_ms}="7"'
    sh(vm, f"echo '{rule}' >/etc/udev/rules.d/99-test.rules; udevadm control --reload")
    sh(vm, "v6blkctl create --id 9")
    settings = sh(vm, "cd /sys/block/v6blk9/cache; cat mode bdflush/age_ms; v6blkctl remove 9")
    assert settings.split() == ["writethrough", "7"]


def test_a_claimed_disk_and_its_partitions_are_hidden_until_the_removal(vm):
    sh(vm, "echo name=part | sfdisk -q --label gpt /dev/vdb; udevadm settle")
    sh(vm, "mkfs.ext4 -q -L data /dev/vdb1")
    links = "by-label/data", "by-partlabel/part"
    for _ in range(2):
        assert [target(vm, link) for link in links] == ["/dev/vdb1"] * 2
        assert properties(vm, "/dev/vdb1")["ID_FS_TYPE"] == "ext4"
        device = sh(vm, "v6blkctl create /dev/vdb")
        assert [target(vm, link) for link in links] == [f"{device}p1"] * 2
        hidden = properties(vm, "/dev/vdb1")
        assert (hidden["ID_FS_TYPE"], hidden["UDISKS_IGNORE"]) == ("v6blk_member", "1")
        assert not re.search("/dev/disk/by-(part)?(uuid|label)", hidden["DEVLINKS"])
        sh(vm, f"v6blkctl remove {device}")


def test_lvm_uses_the_cache_with_the_filter_of_the_manual(vm):
    sh(vm, "vgcreate -q group /dev/vdc; lvcreate -qn volume -L 32M group; vgchange -qan group")
    sh(vm, LVM_FILTER)
    device = sh(vm, "v6blkctl create /dev/vdc")
    assert vm.run("vgchange -ay group", timeout=300).stderr == ""
    stack = sh(vm, "lsblk --inverse --list --noheadings --output PATH /dev/group/volume")
    assert stack.split() == ["/dev/mapper/group-volume", device, "/dev/vdc"]
    sh(vm, f"vgchange -qan group; v6blkctl remove {device}")


@pytest.mark.parametrize("table", [True, False], ids=["in a partition", "on the whole disk"])
def test_udev_and_lvm_leave_a_guests_volumes_alone_without_partscan(vm, table):
    sh(vm, "rm -f /root/guest; truncate -s 64M /root/guest")
    volume = device = sh(vm, "v6blkctl create /root/guest")
    if table:
        sh(vm, f"echo , | sfdisk -q {device}")
        volume += "p1"
    sh(vm, f"vgcreate -q guest {volume}; lvcreate -qn swap -L 8M guest; vgchange -qan guest")
    sh(vm, f"v6blkctl remove {device}; rm -f /run/lvm/*_online/*")

    assert sh(vm, "v6blkctl create /root/guest --partscan off") == device
    sh(vm, f": >{device}; udevadm trigger --action add {device}")
    sh(vm, f"{LVM_FILTER}; vgchange -qay guest || true")
    assert not [key for key in properties(vm, device) if key.startswith(("ID_", "LVM_"))]
    assert sh(vm, f"lsblk --noheadings --list --output PATH {device}") == device

    sh(vm, f"v6blkctl remove {device}; v6blkctl create /root/guest")
    until(lambda: sh(vm, "ls /dev/guest || true") == "swap", timeout=120)
    sh(vm, f"vgchange -qan guest; v6blkctl remove {device}")


def test_btrfs_finds_its_members_again_without_a_scan(vm):
    sh(vm, "modprobe btrfs; mkfs.btrfs -q -L pair -d raid1 -m raid1 /dev/vdd /dev/vde")
    device = sh(vm, "v6blkctl create /dev/vde")
    for member, then in (device, f"v6blkctl remove {device}"), ("/dev/vde", "true"):
        used = sh(vm, "mount /dev/vdd /mnt; ls /sys/fs/btrfs/*/devices; umount /mnt")
        assert set(used.split()) == {"vdd", member.removeprefix("/dev/")}
        sh(vm, then)


def test_an_optical_disc_mounts(vm):
    sh(vm, "genisoimage -quiet -R -o /root/disc.iso /usr/bin/bash")
    drive = sh(vm, "losetup --find --show --read-only --sector-size 2048 /root/disc.iso")
    device = sh(vm, f"v6blkctl create --readonly on {drive}")
    sh(vm, f"mount -r {device} /mnt; cmp /mnt/bash /usr/bin/bash; umount /mnt")


def install_kernel(vm, release, headers="true"):
    """Runs DKMS as a kernel's package does. The headers are too few to build anything with."""
    script = f"""
        mkdir -p /lib/modules/{release}/build/include/generated
        cd /lib/modules/{release}/build
        echo CONFIG_RUST=y >.config
        echo '#define UTS_RELEASE "{release}"' >include/generated/utsrelease.h
        touch Makefile
        {headers}
        dkms status v6blk | grep -q . || dkms add /usr/src/v6blk-*
        /etc/kernel/postinst.d/dkms {release}
    """
    return vm.run(script, timeout=600, check=False)


def test_dkms_passes_over_a_newer_series_whose_build_fails(vm):
    done = install_kernel(vm, "7.4.1-amd64")
    assert done.status == 0 and "was skipped for module(s) v6blk" in done.stdout
    assert "Linux 7.4.1-amd64 is newer than 7.3. If the build fails" in done.stderr
    assert "does not match the one" in sh(vm, "cat /var/lib/dkms/v6blk/*/build/make.log")


def test_dkms_installs_for_a_newer_series_whose_build_succeeds(vm):
    headers = r"""
        mkdir rust; touch rust/libkernel.rmeta
        printf 'modules:\n\tcp /lib/modules/%s/v6blk.ko $(MO)\n' $(uname -r) >Makefile
        export RUSTC=true
    """
    done = install_kernel(vm, "7.5.1-amd64", headers)
    assert done.status == 0, done.stdout + done.stderr
    assert sh(vm, "dkms status v6blk -k 7.5.1-amd64").endswith("installed")


def test_dkms_does_not_hide_a_failed_build_for_a_known_series(vm):
    done = install_kernel(vm, "7.3.1-amd64")
    assert done.status != 0 and "failed for module(s) v6blk" in done.stdout
