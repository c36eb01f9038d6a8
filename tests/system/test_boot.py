"""v6blk.conf at boot and at shutdown. The tests are the steps of one story."""

import json

from tests.support.expect import until
from tests.support.system import booted, is_unmounted

SET_UP = r"""
mkdir -p /srv/{images,file,disk,upper,far,hand}
mkfs.ext4 -q -L images /dev/vdb
mkfs.ext4 -q -L disk /dev/vdc
mount /dev/vdb /srv/images
mkfs.ext4 -q -L file '/srv/images/an image' 96M
mount '/srv/images/an image' /srv/file
mkfs.ext4 -q -L upper /srv/file/image 16M
umount /srv/file
mkfs.ext4 -q -L far /root/export 16M

echo nbd >/etc/modules-load.d/nbd.conf
printf '[generic]\nlistenaddr = 127.0.0.1\n[far]\nexportname = /root/export\nflush = true\n' \
    >/etc/nbd-server/config
echo 'nbd0 127.0.0.1 far' >/etc/nbdtab
mkdir /etc/systemd/system/nbd@.service.d
printf '[Unit]\nAfter=nbd-server.service\n' >/etc/systemd/system/nbd@.service.d/here.conf
systemctl enable nbd@nbd0

mkdir /etc/systemd/system/dev-vdz.device.d
printf '[Unit]\nJobRunningTimeoutSec=infinity\n' >/etc/systemd/system/dev-vdz.device.d/wait.conf
"""

CONF = """
id=0 backing="/srv/images/an image"
id=1 backing=/dev/vdc cache_size=8M warm=/var/lib/v6blk/disk.blocks
backing=/srv/file/image
id=3 backing=/dev/nbd0
id=4 mode=fast
id=5 backing=/dev/v6blk6 share=v6blk1
id=6 size=4M
"""
MISSING = "id=7 backing=/dev/vdz\n"
FSTAB = """
LABEL=images /srv/images ext4 defaults 0 2
LABEL=file /srv/file ext4 {0} 0 2
LABEL=disk /srv/disk ext4 {0} 0 2
/dev/v6blk2 /srv/upper ext4 {0} 0 2
/dev/v6blk3 /srv/far ext4 _netdev 0 2
"""
MOUNTS = {"file": 0, "disk": 1, "upper": 2, "far": 3}


def configure(vm, conf, options):
    vm.run("cat >/etc/v6blk.conf", stdin=conf)
    vm.run("cat >/etc/fstab", stdin=FSTAB.format(options))


def state(vm, unit):
    return vm.run(f"systemctl is-active {unit}", check=False).stdout.strip()


def assert_all_is_mounted(vm):
    for name, number in MOUNTS.items():
        assert vm.run(f"findmnt -no SOURCE /srv/{name}").stdout == f"/dev/v6blk{number}\n"
    assert [state(vm, f"v6blk@{number}") for number in (4, 5)] == ["failed", "active"]
    assert "ordering cycle" not in vm.run("journalctl --boot --identifier systemd").stdout


def cached_blocks(vm):
    return {
        json.loads(line)["block"] for line in vm.run("v6blkctl buffers --json 1").stdout.split()
    }


def assert_clean_shutdown(machine):
    assert all(is_unmounted(disk) for disk in machine.disks[:3])


def test_set_up(machine):
    with booted(machine) as vm:
        vm.run(SET_UP, timeout=300)
        configure(vm, CONF + MISSING, "defaults")


def test_a_bad_line_and_a_missing_disk_hold_up_nothing_else(machine):
    with booted(machine) as vm:
        assert_all_is_mounted(vm)
        assert "v6blk@7.service" in vm.run("systemctl list-jobs").stdout
        assert "line 6: mode=fast" in vm.run("journalctl --unit v6blk@4").stdout
        vm.run("""
            echo kept | tee /srv/{file,disk,upper,far}/note
            dd if=/dev/v6blk1 of=/dev/null bs=64K skip=2000 count=16 iflag=direct
            mkfs.ext4 -q /root/hand 16M
            mount $(v6blkctl create /root/hand --id 20) /srv/hand
            echo kept >/srv/hand/note
        """)
        configure(vm, CONF, "x-systemd.requires=v6blk.service")
    assert_clean_shutdown(machine)


def test_the_old_fstab_lines_work_and_the_cache_is_warm(machine):
    with booted(machine) as vm:
        assert_all_is_mounted(vm)
        assert state(vm, "v6blk") == "active"
        notes = vm.run("mount /root/hand /srv/hand; cat /srv/{file,disk,upper,far,hand}/note")
        assert notes.stdout == "kept\n" * 5
        until(lambda: cached_blocks(vm) >= set(range(32000, 32256)), timeout=120)
        last_boot = vm.run("journalctl --boot -1 --unit 'v6blk*' --output cat").stdout
        assert "left to v6blk-shutdown" not in last_boot
        vm.run("echo garbage >/var/lib/v6blk/disk.blocks")
    assert_clean_shutdown(machine)


def test_a_bad_list_stops_no_boot_and_the_old_unit_restarts_all(machine):
    with booted(machine) as vm:
        assert_all_is_mounted(vm)
        log = "journalctl --boot --unit v6blk-warm@1"
        until(lambda: "disk.blocks: is not a list" in vm.run(log).stdout, timeout=120)

        vm.run("umount /srv/{far,upper,disk}; echo id=8 >>/etc/v6blk.conf")
        vm.run("systemctl restart v6blk; test -b /dev/v6blk1 -a -b /dev/v6blk8", timeout=300)
        vm.run("systemctl stop v6blk; test ! -e /dev/v6blk1 -a ! -e /dev/v6blk8", timeout=300)
        until(lambda: not vm.run("v6blkctl list").stdout, timeout=120)
