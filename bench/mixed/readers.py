"""How long reads take beside other work, and what they fetch."""

from bench import fio
from bench.mixed.load import RANDOM_WRITER, READER, Figures, steadily, wait_for_disk
from qemu.vm import VM


def read_during_fsync(vm: VM, device: str) -> Figures:
    reader = fio.Background(vm, [{**READER, "filename": device, "bs": "4k"}])
    wait_for_disk(vm, "reads", 1)
    pages = {"direct": 0, "norandommap": 0, "number_ios": 4000, "end_fsync": 1}
    fio.run(vm, [{**RANDOM_WRITER, "filename": device, **pages}])
    (report,) = reader.stop()
    worst = report["read"]["clat_ns"]["max"] / 1e6
    return {"worst 4K read miss during an fsync of 4,000 scattered pages, ms": worst}


def read_beside(vm: VM, device: str, size: str, writer: fio.Job, title: str) -> Figures:
    with steadily(vm, device, writer):
        before = vm.requests(0).reads
        reader = {**READER, "filename": device, "bs": size, "time_based": 1, "runtime": 4}
        (report,) = fio.run(vm, [reader])
        reads = vm.requests(0).reads - before
    return {
        f"a {size} read beside {title}, mean ms": report["read"]["clat_ns"]["mean"] / 1e6,
        f"disk reads for that {size} read": reads / fio.requests(report),
    }


def dense(vm: VM, device: str) -> Figures:
    """Over twice a cache of 32M, so that about half of the reads can hit. The store is null_blk."""

    def fetched() -> int:
        return 512 * int(vm.run(["cat", "/sys/block/nullb0/stat"]).stdout.split()[2])

    before = fetched()
    reader = {"filename": device, "rw": "randread", "bs": "4k", "size": "64m", "io_size": "192m"}
    (report,) = fio.run(vm, [{**reader, "random_generator": "tausworthe64"}])
    share = (fetched() - before) / report["read"]["io_bytes"]
    return {"bytes fetched by random reads over twice the cache, of those asked for": share}
