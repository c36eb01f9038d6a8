"""All of the released interface is still there. Additions pass."""

import json
import re

import pytest

from qemu.payload import CHECKOUT
from tests.interface import released
from tests.support.device import CONTROL, Device
from tests.support.trace import TRACEFS
from tests.support.units import BLOCK, M

pytestmark = pytest.mark.smoke


def assert_has(found, names, where):
    assert not set(names.split()) - set(found), f"missing from {where}"


def key_paths(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from key_paths(item, prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from key_paths(item, f"{prefix}{key}.")


def test_parameters_files_and_defaults(lab):
    declared = re.findall(r"^(\w+):", lab.sh("modinfo --field parm $V6BLK_KO"), re.M)
    assert_has(declared, released.PARAMETERS, "the module's parameters")

    device = lab.load()
    listing = lab.sh(f"find {CONTROL}/ {device.sysfs}/ -type f -printf '%h %m %f\\n'")
    files = [line.split() for line in listing.splitlines()]
    directories = {f"{device.sysfs}/{name}": modes for name, modes in released.DEVICE_FILES.items()}
    for directory, modes in (directories | {CONTROL: released.CONTROL_FILES}).items():
        for mode, names in modes.items():
            # The owner may be given a file to write that was read-only.
            allowed = [[directory.rstrip("/"), bits] for bits in (mode, mode.replace("444", "644"))]
            found = [name for *place, name in files if place in allowed]
            assert_has(found, names, f"{directory} with mode {mode}")

    assert {name: device[name] for name in released.DEFAULTS} == released.DEFAULTS
    for name, words in released.WORDS.items():
        for word in words.split():
            device[name] = word
            assert device[name] == word


def test_tracepoints(lab):
    lab.load(nr_devices=0)
    for event, (recorded, printed) in released.TRACEPOINTS.items():
        layout = lab.read(f"{TRACEFS}/events/v6blk/v6blk_{event}/format")
        assert set(recorded.split(", ")) <= set(re.findall(r"field:(.*?);", layout)), event
        assert_has(re.findall(r"(\w+)=%", layout), printed, f"the line of {event}")


def test_commands_and_flags(lab):
    for command, flags in released.FLAGS.items():
        usage = lab.vm.run(["v6blkctl", command, "--help"]).stdout
        defined = re.findall(r"^ {2,6}(?:(-\w), )?(--[\w-]+)", usage, re.M)
        assert_has([flag for pair in defined for flag in pair], flags, command)


def test_json_keys_and_metrics(lab):
    device = lab.load(advise=1)
    device.read_each([0, BLOCK, 0])
    lab.vm.run("cat >/tmp/trace.csv", stdin="op,size,lbn\n28,4096,0\n")
    lab.vm.run("cat >/tmp/recorded", stdin=released.RECORDED)
    for command, keys in released.JSON_KEYS.items():
        first = lab.vm.run(["v6blkctl", *command.split()]).stdout.splitlines()[0]
        assert_has(key_paths(json.loads(first)), keys, command)

    metrics = lab.sh("v6blkctl stats --prometheus")
    for kind, names in released.METRICS.items():
        assert_has(re.findall(rf"^# TYPE v6blk_(\w+) {kind}$", metrics, re.M), names, kind)
        assert_has(re.findall(r'^v6blk_(\w+)\{device="v6blk0"', metrics, re.M), names, kind)
    (labels,) = re.findall(r"^v6blk_info\{(.*)\}", metrics, re.M)
    assert_has(re.findall(r'(\w+)="', labels), released.INFO_LABELS, "v6blk_info")


def test_conf_lines_and_flags_spelt_as_options(lab):
    lab.load(nr_devices=0)
    for path in "/tmp/an image", "/tmp/other":
        lab.file(path, 4 * M)
    lab.vm.run("cat >/tmp/conf; v6blkctl up /tmp/conf", stdin=released.CONF)
    assert lab.devices() == {0, 4, 9}
    assert (Device(lab, 4)["size"], Device(lab, 0)["share"]) == (2 * M, "v6blk4")

    lab.sh("v6blkctl set 9 --cache_size 1M --age_ms 7 bdflush/batch=3")
    settings = [Device(lab, 9)[name] for name in ("cache_size", "bdflush/age_ms", "bdflush/batch")]
    assert settings == [M, 7, 3]


def test_the_unit_keeps_its_name():
    assert released.INSTALLED in (CHECKOUT / "packaging/install.mk").read_text()
