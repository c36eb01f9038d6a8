"""A guest, with the means to make devices in it and to look at them."""

import contextlib
import os
import shlex

from tests.inside import files
from tests.support.device import CONTROL, Device
from tests.support.remote import Remote
from tests.support.units import M, option_line
from tests.support.volume import Volume

STORES = ("ram", "file", "buffered", "disk")


class Lab(Remote):
    def __init__(self, vm):
        super().__init__(vm)
        self.vm = vm
        self.cleanup = contextlib.ExitStack()  # for what tests/reset-guest does not undo
        self._log_start = len(vm.log)

    def sh(self, script):
        return self.vm.run(script).stdout

    def read(self, path):
        return self.call(files.read, path)

    def write(self, path, value):
        self.call(files.write, path, value if isinstance(value, bytes) else str(value))

    def write_without_capabilities(self, path, value):
        """As root all the same. Returns the complaint, if any."""
        drop = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
        return self.vm.run([*drop, "tee", path], stdin=str(value), check=False).stderr

    def override(self, path, value, restore):
        """Change a setting of the kernel for this test."""
        self.write(path, value)
        self.cleanup.callback(self.write, path, restore)

    def exists(self, path):
        return self.call(os.access, str(path), os.F_OK)

    def messages(self):
        """The module's lines in the kernel's log since the last call, without their times."""
        self.vm.run(["true"])  # the log is complete up to the end of a command
        log = self.vm.log
        lines, self._log_start = log[self._log_start :].splitlines(), len(log)
        texts = (line.partition("] ")[2] for line in lines)
        return [text for text in texts if text.startswith("v6blk") and "taint" not in text]

    def load(self, **options):
        """insmod. Returns /dev/v6blk0."""
        words = (option_line({name: value}) for name, value in options.items())
        self.sh(f"exec insmod $V6BLK_KO {shlex.join(words)}")
        return Device(self, 0)

    def unload(self):
        self.vm.run(["rmmod", "v6blk"])

    def devices(self):
        names = self.call(os.listdir, "/sys/block")
        return {int(name[5:]) for name in names if name.startswith("v6blk")}

    def add(self, line=None, **options):
        """Create a device from a line or from options, loading the module if need be."""
        if not self.exists(CONTROL):
            self.load(nr_devices=0)
        before = self.devices()
        self.write(f"{CONTROL}/add", line or option_line(options) or "\n")
        (number,) = self.devices() - before
        return Device(self, number)

    def remove_all(self):
        for number in sorted(self.devices(), reverse=True):
            Device(self, number).remove(force=True)

    def volume(self, path, base=0):
        return Volume(self, str(path), base)

    def file(self, path, size):
        """A new sparse file."""
        self.call(files.create, path, size)
        return self.volume(path)

    def mount(self, source, path, options="defaults"):
        self.sh(f"mount --mkdir -o {options} {source} {path}")
        return path

    def ext4(self, device="/dev/vda", path="/mnt/host", size="256M", features=""):
        """Make and mount a filesystem to keep backing files on."""
        self.sh(f"mkfs.ext4 -qF -b 4096 -E nodiscard,lazy_journal_init {features} {device} {size}")
        return self.mount(device, path, "noinit_itable")

    def store(self, kind, size=16 * M):
        """One of STORES, as its options and a view of it from behind the cache (none for RAM)."""
        if kind == "ram":
            return {"size": size}, None
        if kind == "disk":
            return {"backing": "/dev/vda", "size": size}, self.volume("/dev/vda")
        image = self.file(f"{self.ext4()}/image", size)
        return {"backing": image, "direct": {"file": "on", "buffered": "off"}[kind]}, image

    def cached(self, kind, size=16 * M, **options):
        """A quiet device on a new store, and that store."""
        backing, store = self.store(kind, size)
        return self.add(**backing, **options).quiet(), store
