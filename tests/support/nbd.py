"""A network disk, served in the guest over its loopback."""

from tests.inside import nbd


class NbdServer:
    def __init__(self, lab, image):
        self.lab, self.image = lab, image
        lab.sh("modprobe nbd nbds_max=2")
        self.start()
        # The server must outlive the devices.
        lab.cleanup.callback(lab.sh, "umount -q /mnt/host || true; rmmod v6blk || true")

    def start(self):
        self.lab.call(nbd.start, self.image.path)

    def kill(self):
        self.lab.call(nbd.kill)

    def connect(self, number=0):
        disk = self.lab.volume(f"/dev/nbd{number}")
        self.lab.vm.run(["nbd-client", "-N", "disk", "127.0.0.1", disk.path])
        return disk
