"""What a hit and a flush cost in a small cache and a large one, and with `advise` on."""

from contextlib import ExitStack

from bench import fio, peers
from bench.results import Row, Table
from qemu.vm import VM

_SMALL, _LARGE = "32M", "2G"


def measure(vm: VM, pace: fio.Pace) -> Table:
    with peers.ram_disks(vm, 2, 2048) as rams, ExitStack() as stack:

        def full_cache(size: str, options: str = "") -> str:
            options += f" --size {size} --cache-size {size}"
            device = stack.enter_context(peers.v6blk(vm, options))
            fio.run(vm, [{"filename": device, "rw": "read", "bs": "1m"}])
            return device

        caches = {_SMALL: full_cache(_SMALL), _LARGE: full_cache(_LARGE)}
        advising = {f"{_SMALL}, advise=1": full_cache(_SMALL, "--advise on")}
        brd = dict(zip(caches, rams, strict=True))
        fio.run(vm, [{"filename": brd[s], "size": s, "rw": "write", "bs": "1m"} for s in brd])

        def compare(workload: str, devices: dict[str, str], **job: object) -> Row:
            jobs = {
                name: pace.timed(**{"filename": device, "bs": "4k", "size": name, **job})
                for name, device in devices.items()
            }
            return fio.interleave(vm, pace, Row(f"{workload}, IOPS", _SMALL), jobs, fio.iops)

        rows = [
            compare("hits within 16 MiB", caches | advising, rw="randread", size="16m"),
            compare("hits over the whole cache", caches, rw="randread"),
            compare("brd, reads over the same sizes", brd, rw="randread"),
            compare("writes, fsync every 4", caches, rw="randwrite", size="16m", fsync=4),
        ]
    return Table("Scale", rows)
