"""Options and sysfs, as people type them."""

import os
import stat
from errno import E2BIG, EEXIST, EINVAL, EISDIR, ENODEV, ENOENT, ENOSPC, ERANGE, errorcode

import pytest

from tests.inside import files, syscalls
from tests.interface import released
from tests.support.device import CONTROL, Device
from tests.support.expect import fails
from tests.support.units import G, K, M

DEFAULTS = released.DEFAULTS | {"bdflush/drain_ms": 5000, "bdflush/flush_ms": 30}
DEFAULTS |= {"cache_min": 32 * M, "cache_present": 32 * M}
DEFAULTS |= {"log": "none", "log_state": "none", "commit_ms": 0}

# The line, the errno, and what the message must name. /tmp/image is 1 MiB.
BAD_ANYWHERE = [
    ("backing=/tmp", EISDIR, "/tmp"),
    ("backing=/dev/null", EINVAL, "/dev/null"),
    ("backing=/tmp/fifo", EINVAL, "/tmp/fifo"),
    ("backing=/tmp/image size=2M", EINVAL, "size"),
    ("backing=/tmp/image offset=1M", EINVAL, "offset"),
    ("backing=/tmp/image offset=512K size=513K", EINVAL, "size"),
    ("backing=/dev/vdb offset=512", EINVAL, "offset"),
    ("offset=4K", EINVAL, "offset"),
    ("size=0", EINVAL, "size"),
    ("size=max", EINVAL, "size=max: RAM has no end"),
    ("size=12Q", EINVAL, "size=12Q"),
    ("size=-1", EINVAL, "size=-1"),
    ("size=", EINVAL, "size"),
    ("size=99999999999999999999", ERANGE, "size=9999"),
    ("size=17179869184G", ERANGE, "size=17179869184G"),
    ("size=1025T", ERANGE, "size"),
    ("nbuf=3", ERANGE, "nbuf=3"),
    ("nbuf=268435457", ERANGE, "nbuf=268435457"),
    ("cache_size=8K", ERANGE, "cache_size"),
    ("cache_min=33M", ERANGE, "cache_min=33M"),
    ("nbuf=16 cache_size=1M", EINVAL, "nbuf"),
    ("block_size=3000", EINVAL, "block_size=3000: must be 512, 1024, 2048, 4096 or 8192"),
    ("block_size=512 sector_size=4096", EINVAL, "sector_size"),
    ("sector_size=8192", EINVAL, "sector_size=8192"),
    ("mode=fast", EINVAL, "mode=fast"),
    ("policy=mru", EINVAL, "policy=mru"),
    ("direct=maybe", EINVAL, "direct=maybe"),
    ("readonly=2", EINVAL, "readonly=2"),
    ("readahead=65M", ERANGE, "readahead=65M"),
    ("mode=writeback mode=writethrough", EINVAL, "mode"),
    ("log=/tmp/image", EINVAL, "contradicts backing=ram"),
    ("backing=/tmp/image commit_ms=5", EINVAL, "needs a log"),
    ("backing=/tmp/image log=/tmp/fifo", EINVAL, "log=/tmp/fifo"),
]
BAD_FOR_ADD = [
    ("backing=/tmp/missing", ENOENT, "/tmp/missing"),
    ("bakcing=/tmp/image", EINVAL, "bakcing"),
    ("nr_devices=1", EINVAL, "nr_devices"),
    ('backing="/tmp/image', EINVAL, "backing"),
    ("backing=/TMP/IMAGE", ENOENT, "/TMP/IMAGE"),
    ("id=0", EEXIST, "id=0"),
    ("id=256", ERANGE, "id=256"),
    ("share=v6blk9", ENODEV, "v6blk9"),
    ("share=v6blk0 nbuf=16", EINVAL, "nbuf"),
    ("share=v6blk0 cache_min=1M", EINVAL, "cache_min"),
    ("share=v6blk0 block_size=512", EINVAL, "block_size"),
    ("backing=/" + "x" * 5000, E2BIG, "4095"),
]
BAD_SETTINGS = [
    ("nbuf", "3", ERANGE),
    ("nbuf", "many", EINVAL),
    ("cache_size", "1X", EINVAL),
    ("cache_min", "1T", ERANGE),
    ("cache_min", "some", EINVAL),
    ("mode", "\n", EINVAL),
    ("mode", "writeback writethrough", EINVAL),
    ("policy", "fifo", EINVAL),
    ("readahead", "1G", ERANGE),
    ("bypass", "-1", EINVAL),
    ("log", "/tmp/image", EINVAL),
    ("commit_ms", "5", EINVAL),
    ("flush", "please", EINVAL),
    ("bdflush/interval_ms", "0", ERANGE),
    ("bdflush/age_ms", str(2**31), ERANGE),
    ("bdflush/dirty_percent", "101", ERANGE),
    ("bdflush/batch", "0", ERANGE),
    ("bdflush/drain_ms", str(2**31), ERANGE),
    ("bdflush/flush_ms", str(2**31), ERANGE),
]


def read_back(device, expected):
    return {name: device[name] for name in expected}


def misjudged(lab, cases, attempt):
    """The cases that did not fail with their errno and with one line that names the cause."""
    wrong = []
    lab.messages()
    for line, code, cause in cases:
        try:
            attempt(line)
            outcome = "accepted"
        except OSError as error:
            outcome = errorcode[error.errno]
        messages = lab.messages()
        if outcome != errorcode[code] or len(messages) != 1 or cause not in messages[0]:
            wrong.append(f"{line:.60}: {outcome} {messages}")
    return "\n".join(wrong)


@pytest.fixture
def bad_stores(lab):
    lab.file("/tmp/image", M)
    lab.call(os.mkfifo, "/tmp/fifo")


def test_the_defaults(lab):
    device = lab.load()
    assert read_back(device, DEFAULTS) == DEFAULTS
    assert device.capacity == 256 * M


def test_every_module_parameter_reads_back(lab):
    path = lab.file(f"{lab.ext4()}/my disk é.img", 8 * M).path
    device = lab.load(
        backing=f'"{path}"',
        offset="1m",
        size="4MiB",
        cache_size="64kb",
        cache_min="16k",
        block_size="8K",
        sector_size=4096,
        mode="WriteBehind",
        readahead="128k",
        policy="LIRS",
        bypass="1G",
        direct="OFF",
        readonly="yes",
        partscan="off",
        advise="on",
    )
    expected = {"backing": path, "offset": M, "size": 4 * M, "cache_size": 64 * K, "nbuf": 8}
    expected |= {"cache_min": 16 * K, "cache_present": 64 * K, "partscan": 0}
    expected |= {"block_size": 8192, "sector_size": 4096, "mode": "writebehind", "policy": "lirs"}
    expected |= {"readahead": 128 * K, "bypass": G, "direct": "off", "readonly": 1, "advise": 1}
    assert read_back(device, expected) == expected


def test_add_takes_lines_as_people_type_them(lab):
    lab.file("/tmp/my disk.img", M)
    lab.file("/tmp/Größe=日本.img", 2 * M)
    for line, expected in [
        ("size=64m", {"size": 64 * M}),
        ("size=64MiB\n", {"size": 64 * M}),
        ("SIZE=1t Mode=WriteThrough\r\n", {"size": 1024 * G, "mode": "writethrough"}),
        ("   nbuf=15 \t  block_size=512  \n", {"cache_size": 15 * 512}),
        ("backing=RAM size=1000", {"backing": "ram", "size": 512}),
        ('backing="/tmp/my disk.img" readonly', {"backing": "/tmp/my disk.img", "readonly": 1}),
        ("backing=/tmp/Größe=日本.img\r\n", {"backing": "/tmp/Größe=日本.img", "size": 2 * M}),
        ("id=255 readonly=False", {"id": 255, "readonly": 0}),
        ("\n", DEFAULTS),
    ]:
        device = lab.add(line)
        assert read_back(device, expected) == expected
        lab.write(f"{CONTROL}/remove", f" {device.name}\r\n")
    assert not lab.devices()


@pytest.mark.usefixtures("bad_stores")
def test_a_bad_parameter_fails_the_load_and_names_the_cause(lab):
    cases = [*BAD_ANYWHERE, ("nr_devices=2", ERANGE, "nr_devices=2")]

    def load(line):
        lab.call(syscalls.insmod, line)
        lab.unload()

    assert not misjudged(lab, cases, load)
    assert not lab.exists(CONTROL) and not lab.devices()


def test_insmod_does_not_blame_a_symbol_for_a_missing_store(lab):
    done = lab.vm.run("insmod $V6BLK_KO backing=/tmp/missing", check=False)
    assert done.stderr.endswith("No such device\n")
    assert "backing=/tmp/missing: no such file" in lab.messages()[-1]


def test_the_log_shows_that_a_misspelt_store_is_ram(lab):
    image = lab.file("/tmp/image", M)
    lab.load(bakcing=image)
    assert "in RAM, with no backing store: nothing put on it is kept" in lab.messages()[-1]
    lab.add(backing=image)
    assert f"{M} bytes on {image}," in lab.messages()[-1]


@pytest.mark.debug
@pytest.mark.usefixtures("bad_stores")
def test_a_bad_line_for_add_changes_nothing_and_names_the_cause(lab):
    lab.load(nbuf=4)
    assert not misjudged(lab, BAD_ANYWHERE + BAD_FOR_ADD, lab.add)
    for junk in b"\xff\xfe=\x80", b"size=1M\0mode=x", b"=", b'"':
        with fails(EINVAL):
            lab.write(f"{CONTROL}/add", junk)
    assert lab.devices() == {0}


def test_a_bad_line_for_remove_changes_nothing(lab):
    lab.load(nbuf=4)
    cases = [("1", ENODEV, "1"), ("zero", EINVAL, "zero"), ("0 please", EINVAL, "please")]
    assert not misjudged(lab, cases, lambda line: lab.write(f"{CONTROL}/remove", line))
    assert "please" in lab.read(f"{CONTROL}/error")
    assert lab.devices() == {0}


def test_settings_take_good_values_and_keep_theirs_after_bad_ones(lab):
    device = lab.load()
    cases = [(f"{name}={value}", code, name.split("/")[-1]) for name, value, code in BAD_SETTINGS]
    assert not misjudged(lab, cases, lambda line: device.__setitem__(*line.split("=")))
    assert read_back(device, DEFAULTS) == DEFAULTS

    for name, typed, value in [
        ("cache_size", "2MiB\n", 2 * M),
        ("nbuf", " 15 \r\n", 15),
        ("mode", "WriteAround\r\n", "writearound"),
        ("policy", "Lirs\n", "lirs"),
        ("readahead", "64m", 64 * M),
        ("bypass", "4M\n", 4 * M),
        ("bdflush/age_ms", "0\n", 0),
        ("bdflush/batch", str(2**31 - 1), 2**31 - 1),
    ]:
        device[name] = typed
        assert device[name] == value


def test_only_root_writes_and_only_what_can_change(lab):
    device = lab.load()
    listing = lab.sh(f"find {CONTROL} {device.sysfs}/ -type f -perm /222 -printf '%P %m %U\\n'")
    writable = {
        name: (int(mode, 8), uid) for name, mode, uid in map(str.split, listing.splitlines())
    }
    assert set(writable) == {
        *("add", "remove", "nbuf", "cache_size", "mode", "policy", "readahead", "bypass"),
        *("backing", "size", "cache_min", "advise", "flush", "drop", "reset_stats", "warm"),
        *("log", "commit_ms"),
        *(name for name in DEFAULTS if name.startswith("bdflush/")),
    }
    others = stat.S_IWGRP | stat.S_IWOTH
    assert all(uid == "0" and not mode & others for mode, uid in writable.values())


def test_root_without_capabilities_can_neither_add_nor_remove(lab):
    lab.load(nbuf=4)
    for name, line in ("add", "backing=/dev/vda"), ("remove", "0 force"):
        assert "not permitted" in lab.write_without_capabilities(f"{CONTROL}/{name}", line)
        assert lab.read(f"{CONTROL}/error") == f"{name}: needs CAP_SYS_ADMIN"
    assert lab.devices() == {0}


@pytest.mark.soak
def test_numbers_are_the_lowest_free_up_to_the_limit(lab):
    lab.add(id=1, nbuf=4)
    assert [lab.add(nbuf=4).number for _ in range(2)] == [0, 2]
    for _ in range(253):
        lab.call(files.write, f"{CONTROL}/add", "nbuf=4 size=4K")
    with fails(ENOSPC):
        lab.add(nbuf=4)
    lab.write(f"{CONTROL}/remove", 77)
    assert lab.add(nbuf=4).number == 77


def test_the_tunables_of_bdflush_are_options_too(lab):
    tunables = {"interval_ms": 1, "age_ms": 2, "dirty_percent": 3, "batch": 4, "drain_ms": 5}
    tunables["flush_ms"] = 6
    devices = [lab.load(**tunables), lab.add(**tunables)]
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in tunables.items())
    lab.sh(f"v6blkctl create --id 7 {flags}")
    for device in *devices, Device(lab, 7):
        assert {name: device[f"bdflush/{name}"] for name in tunables} == tunables
