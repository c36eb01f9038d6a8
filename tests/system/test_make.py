"""`make KDIR=` and `make install`, with the toolchain as the user's machine."""

import shutil
import subprocess

import pytest

from qemu.payload import CHECKOUT, build


@pytest.fixture
def kdir():
    return f"KDIR={build('stock', ctl=False).kernel}/build"


def make(*arguments):
    subprocess.run(["make", "-C", CHECKOUT, *arguments], check=True)


def test_make_kdir_builds_a_module_that_loads(kdir, boot, tmp_path):
    make(kdir)
    shutil.copy(CHECKOUT / "build/kdir/v6blk.ko", tmp_path)
    boot(share=tmp_path, ctl=False).run("insmod /share/v6blk.ko; mkfs.ext4 -q /dev/v6blk0")


def test_make_install_gives_a_working_tree_and_uninstall_takes_it_away(kdir, boot, tmp_path):
    settings = kdir, f"DESTDIR={tmp_path}", "PREFIX=/opt/v6blk"
    make("install", *settings)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    scripts = [path for path in files if path.name not in ("v6blk.ko", "v6blkctl")]
    assert not [path for path in scripts if "@BINDIR@" in path.read_text()]
    generator = tmp_path / "opt/v6blk/lib/systemd/system-generators/v6blk-generator"
    assert "exec /opt/v6blk/bin/v6blkctl" in generator.read_text()
    assert (tmp_path / "etc/initramfs-tools/hooks/v6blk").exists()

    created = boot(share=tmp_path, ctl=False).run("""
        insmod /share/lib/modules/$(uname -r)/updates/v6blk.ko nr_devices=0
        /share/opt/v6blk/bin/v6blkctl create
    """)
    assert created.stdout == "/dev/v6blk0\n"

    make("uninstall", *settings)
    assert not [path for path in files if path.exists()]
