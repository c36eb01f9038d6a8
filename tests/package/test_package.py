"""The Debian package, on a system that has systemd and no checkout: `make test-package`.

The tests are the steps of one story, and share the system's disk.
"""

import pytest

from tests.support.system import booted, install

# Under emulation, compiling the kernel's Rust crates is slow.
BUILD_TIMEOUT = 3 * 3600
pytestmark = pytest.mark.timeout(BUILD_TIMEOUT)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return install(tmp_path_factory.mktemp("system"), spare_disks=2)


def test_a_mismatched_compiler_is_explained(machine):
    with booted(machine) as vm:
        vm.run("""
            dpkg-divert --rename /usr/bin/rustc
            printf '#!/bin/sh\\necho rustc 1.99.0\\n' >/usr/bin/rustc
            chmod +x /usr/bin/rustc
        """)
        done = vm.run("dpkg --install /v6blk.deb", timeout=900, check=False)
        vm.run("rm /usr/bin/rustc; dpkg-divert --rename --remove /usr/bin/rustc")
        vm.run("dpkg --purge v6blk-dkms", timeout=900)
    assert done.status != 0
    assert "the Rust compiler does not match the one that built Linux" in done.stderr
    assert "this machine's: rustc 1.99.0" in done.stderr


def test_install_create_mount_remove(machine):
    with booted(machine) as vm:
        vm.run("apt-get --yes install /v6blk.deb", timeout=BUILD_TIMEOUT)
        vm.run("""
            modprobe v6blk
            test -b /dev/v6blk0
            cd /root
            truncate -s 64M image
            device=$(v6blkctl create image)
            mkfs.ext4 -q $device
            mount $device /mnt
            cp /usr/bin/bash /mnt
            umount /mnt
            v6blkctl remove $device
            test ! -e $device
            mount -o loop,ro image /mnt
            cmp /usr/bin/bash /mnt/bash
            umount /mnt
            zgrep -q v6blkctl /usr/share/man/man8/v6blkctl.8.gz
            source /usr/share/bash-completion/completions/v6blkctl
            complete -p v6blkctl
        """)


def test_configured_devices_come_up_for_fstab(machine):
    with booted(machine) as vm:
        vm.run("""
            mkfs.ext4 -q /dev/vdb
            mkfs.ext4 -q /dev/vdc
            mkdir /srv/images /srv/file /srv/disk
            mount /dev/vdb /srv/images
            mkfs.ext4 -q -L cached '/srv/images/an image' 64M
            cat >/etc/v6blk.conf <<EOF
# A file on a filesystem from fstab, and a disk
id=0 backing="/srv/images/an image"
id=5 backing=/dev/vdc cache_size=8M
EOF
            cat >/etc/fstab <<EOF
/dev/vdb /srv/images ext4 defaults 0 2
LABEL=cached /srv/file ext4 x-systemd.requires=v6blk.service 0 2
/dev/v6blk5 /srv/disk ext4 x-systemd.requires=v6blk.service 0 2
EOF
        """)
    with booted(machine) as vm:
        sources = vm.run("findmnt -no SOURCE /srv/file; findmnt -no SOURCE /srv/disk").stdout
        assert sources.split() == ["/dev/v6blk0", "/dev/v6blk5"]
        vm.run("echo kept | tee /srv/file/note /srv/disk/note")
    with booted(machine) as vm:
        assert vm.run("cat /srv/file/note /srv/disk/note").stdout == "kept\nkept\n"
        last_boot = vm.run("journalctl --boot -1 --unit v6blk --unit 'v6blk@*' --output cat").stdout
        assert "Stopped v6blk.service" in last_boot
        assert "Failed" not in last_boot


def test_purge_leaves_nothing(machine):
    with booted(machine) as vm:
        vm.run("systemctl stop v6blk; rmmod v6blk; rm /etc/v6blk.conf /etc/fstab")
        vm.run("apt-get --yes purge v6blk-dkms", timeout=900)
        assert vm.run("modprobe v6blk", check=False).status != 0
        left = vm.run("find /etc /usr /var/lib/dkms /var/tmp -name '*v6blk*'", timeout=600)
        assert left.stdout == ""
