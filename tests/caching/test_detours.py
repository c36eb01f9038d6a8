"""Read misses go around the cache while several CPUs saturate its lock."""

import pytest

from tests.support.expect import until
from tests.support.load import fio
from tests.support.units import M

SIZE = 32 * M


@pytest.mark.soak  # both of the guest's CPUs must really run at once, so it needs a quiet host
def test_only_a_crowd_takes_detours_and_it_reads_what_was_written(lab):
    lab.sh(f"modprobe brd rd_nr=1 rd_size={SIZE >> 10}")
    job = {"size": SIZE, "offset_increment": 0, "bsrange": None, "bs": "64k", "ioengine": "psync"}
    job |= {"iodepth": 1, "verify": "pattern", "verify_pattern": "%o"}
    job |= {"thread": 0}  # threads would share the memory in which fio makes the pattern
    # Small blocks make a request spend most of its time under the lock.
    device = lab.add(backing="/dev/ram0", block_size=512, cache_size="4M", readahead=0).quiet()
    lab.vm.run(fio(device, **job, rw="write", do_verify=0, end_fsync=1))

    def went_around(jobs):
        before = device.stats()["bypassed"]
        lab.vm.run(fio(device, **job, rw="randread", jobs=jobs, randrepeat=0))
        return device.stats()["bypassed"] > before

    assert not went_around(jobs=1)
    until(lambda: went_around(jobs=2), timeout=120)
