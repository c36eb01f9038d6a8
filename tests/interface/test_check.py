"""`v6blkctl up --check`, against what `up` then does."""

import random
import re

from tests.support.tool import ctl
from tests.support.units import M

GOOD = [
    *("id=1", "id=2", "share=v6blk0", "size=1M", "size = 2M", "offset=4M", "readonly"),
    *("cache_size=1M", "partscan=off", "log=log", "commit_ms=100", "warm=list"),
]
BAD = ["cache-size=64M", "mode=fast", "size=", 'policy="lru', "initramf", "id=256", "share=v6blk9"]
STORES = ["backing=a", "backing=b", "backing=/dev/vda", "backing=ram", "backing=gone", "backing=."]


def lines_blamed(done):
    return [int(number) for number in re.findall(r"conf, line (\d+):", done.stderr)]


def test_it_blames_the_first_line_that_fails_and_no_earlier_one(lab):
    lab.load(nr_devices=0)
    for name in "a", "b", "log":
        lab.file(f"/tmp/{name}", 8 * M)
    outcomes = set()
    for seed in range(20):
        draw = random.Random(seed)
        lines = ["id=0 size=1M"]
        for _ in range(3):
            words = [draw.choice(STORES[: draw.choice([4, 6])]), *draw.sample(GOOD, 2)]
            lines.append(" ".join(words + draw.sample(BAD, draw.random() < 0.1)))
        lab.vm.run("cat >/tmp/conf", stdin="\n".join(lines))
        checked = lab.vm.run("v6blkctl up --check /tmp/conf", check=False)
        assert not lab.devices()
        done = lab.vm.run("v6blkctl up /tmp/conf", check=False)
        lab.sh("v6blkctl down /tmp/conf")
        assert checked.status == done.status, lines
        assert lines_blamed(checked)[:1] == lines_blamed(done)[:1], lines
        outcomes.add(done.status)
    assert outcomes == {0, 1}


def test_it_needs_no_module(tmp_path):
    conf = tmp_path / "conf"
    conf.write_text("size=1M\nbacking=/dev/nbd0\ncache-size=64M\n")
    done = ctl("up", "--check", conf, check=False)
    assert (done.returncode, lines_blamed(done)) == (1, [3])
    assert "cache-size=64M: unknown option" in done.stderr


def test_it_knows_which_names_in_fstab_would_stop_the_boot(lab):
    fstab = """
        /dev/v6blk0 /needs-module ext4 defaults
        /dev/v6blk0p1 /optional ext4 noatime,nofail
        /dev/vda /claimed ext4 defaults
        LABEL=data /labelled ext4 defaults
        /dev/vdb /other ext4 defaults
    """
    lab.vm.run("echo backing=/dev/vda >/tmp/conf; cat >/tmp/fstab", stdin=fstab)
    script = "mount --bind /tmp/fstab /etc/fstab; v6blkctl up --check /tmp/conf"
    done = lab.vm.run(["unshare", "--mount", "sh", "-c", script], check=False)
    assert re.findall(r" on (/[a-z-]+),", done.stderr) == ["/needs-module", "/claimed"]


def test_the_initramfs_is_told_of_every_line_on_a_disk(lab):
    """LVM would otherwise activate the bare store there, without its log."""

    def plan(line):
        script = "mount -t tmpfs none /etc; echo $0 >/etc/v6blk.conf; v6blkctl boot initramfs-plan"
        return lab.vm.run(["unshare", "--mount", "sh", "-c", script, line]).stdout

    assert plan("backing=/dev/vda log=/dev/vdb") and not plan("size=1M")


def test_it_finds_a_log_that_would_keep_its_store_hidden(lab):
    lab.sh("mkswap -q /dev/vdb; echo , | sfdisk -q /dev/vda")
    for log, complaint in [
        ("/dev/vdb", "neither blank nor"),
        ("/dev/vda1", "lies on its own store"),
        ("/dev/v6blk3", "lies on a v6blk device"),
        ("/dev/vdb\nbacking=/dev/vdb", "lies on a v6blk device"),
    ]:
        conf = f"backing=/dev/vda log={log}"
        done = lab.vm.run("cat >/tmp/conf; v6blkctl up --check /tmp/conf", stdin=conf, check=False)
        assert done.status == 1 and complaint in done.stderr
