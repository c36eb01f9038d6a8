"""Data larger than the cache."""

from bench import fio, peers
from bench.results import Row, Table
from qemu.vm import VM

_STREAM_MIB = 256


def _random_reads(vm: VM, pace: fio.Pace, devices: dict[str, str]) -> list[Row]:
    rows = []
    for depth in 1, 32:
        job = pace.timed(rw="randread", bs="4k", ioengine="libaio", iodepth=depth)
        jobs = {name: {**job, "filename": device} for name, device in devices.items()}
        row = Row(f"4K random read at depth {depth}, IOPS", "disk")
        rows.append(fio.interleave(vm, pace, row, jobs, fio.iops))
    return rows


def throughput(vm: VM, pace: fio.Pace) -> Table:
    disk = peers.DISKS[1]
    pace = fio.Pace(pace.rounds, pace.seconds * 3)  # at 500 IOPS, requests are few
    rows = []
    with (
        peers.v6blk(vm, peers.DISKS[0]) as cached,
        peers.loop(vm, peers.DISKS[2], _STREAM_MIB) as loop,
    ):
        for rw in "read", "write":
            stream = {"rw": rw, "size": f"{_STREAM_MIB}m", "end_fsync": 1, "gtod_reduce": 1}
            jobs: dict[str, fio.Job] = {
                "disk": {**stream, "filename": disk, "bs": "1m"},
                "v6blk": {**stream, "filename": cached, "bs": "4k"},
            }
            row = Row(f"sequential 4K {rw} (disk: 1M), MiB/s", "disk")
            rows.append(fio.interleave(vm, pace, row, jobs, fio.whole_run_mebibytes))

        rows += _random_reads(vm, pace, {"disk": disk, "v6blk": cached})

        job = pace.timed(rw="randwrite", bs="4k", fsync=16, size=f"{_STREAM_MIB}m")
        jobs = {"loop": {**job, "filename": loop}, "v6blk": {**job, "filename": cached}}
        row = Row("4K random write, fsync every 16, IOPS", "loop")
        rows.append(fio.interleave(vm, pace, row, jobs, fio.iops))
    return Table("Misses", rows)


def unthrottled(vm: VM, pace: fio.Pace) -> Table:
    """What a miss costs in software, which a slow disk hides."""
    with (
        peers.v6blk(vm, peers.UNTHROTTLED[0]) as cached,
        peers.direct_loop(vm, peers.UNTHROTTLED[1]) as loop,
    ):
        devices = {"disk": peers.UNTHROTTLED[1], "v6blk": cached, "loop": loop}
        return Table("Misses on a fast disk", _random_reads(vm, pace, devices))


def latency(vm: VM, pace: fio.Pace) -> Table:
    """Hits on an idle cache, and while bdflush writes more than it can in a sample's time."""
    seconds = pace.seconds + 2
    backlogs: dict[str, fio.Job] = {
        "scattered": {"rw": "randwrite", "bs": "4k", "number_ios": int(seconds * peers.DISK_IOPS)},
        "sequential": {"rw": "write", "bs": "1m", "size": f"{seconds * peers.DISK_BPS / 1e6:.0f}m"},
    }
    row = Row("p99 of a 4K read hit, µs", "idle")
    with peers.v6blk(vm, f"{peers.DISKS[0]} --cache-size 2G --flush-ms 0") as device:
        cache = peers.sysfs(device)
        hits = pace.timed(filename=device, size="16m", rw="randread", bs="4k", gtod_reduce=0)
        fio.run(vm, [{"filename": device, "size": "16m", "rw": "read", "bs": "1m"}])
        for _ in range(pace.rounds):
            row.add("idle", fio.p99_microseconds(fio.run(vm, [hits])[0]))
            for name, backlog in backlogs.items():
                vm.run(f"echo 30000 >{cache}/bdflush/age_ms")
                begin = {"exec_prerun": f"echo 0 | tee {cache}/bdflush/age_ms"}
                dirty = {"filename": device, "offset": "1g", **backlog}
                _, report = fio.run(vm, [dirty, {**hits, **begin}])
                if vm.run(["cat", f"{cache}/state"]).stdout != "dirty\n":
                    raise RuntimeError("write-back ended before the sample did")
                row.add(f"{name} write-back", fio.p99_microseconds(report))
                vm.run(f"echo 1 >{cache}/flush")
    return Table("Hit latency", [row])
