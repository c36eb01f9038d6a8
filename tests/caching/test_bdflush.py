"""The daemon that writes delayed buffers."""

from tests.support.expect import until
from tests.support.units import BLOCK, blocks


def test_a_dirty_block_reaches_the_file_at_its_age_with_no_flush(lab):
    device, image = lab.cached("file")
    device.write(0, BLOCK, 1)
    device["bdflush/interval_ms"] = 10
    until(lambda: device["stats/bdflush_wakeups"] >= 10)
    assert (device["state"], image.tags(0, BLOCK)) == ("dirty", [(0, BLOCK)])

    device["bdflush/age_ms"] = 200
    until(lambda: device["state"] == "clean")
    assert image.tags(0, BLOCK) == [(1, BLOCK)]
    device.assert_stats(writeback_age=1, flushes=0)


def test_rewriting_a_block_does_not_make_it_young(lab):
    device = lab.add().quiet()
    device["bdflush/interval_ms"], device["bdflush/age_ms"] = 10, 1000

    def rewrite():
        device.write(0, BLOCK, 1)
        return device["stats/writeback_age"]

    until(rewrite)


def test_passing_the_dirty_share_writes_a_batch_of_the_oldest_at_once(lab):
    device, disk = lab.cached("disk", nbuf=100)
    device["bdflush/dirty_percent"], device["bdflush/batch"] = 40, 4
    scattered = blocks(82, 0, -2)
    device.write_each(scattered[:40], 1)
    device.assert_stats(buffers_dirty=40, backing_writes=0)

    device.write_each(scattered[40:], 1)
    until(lambda: device["stats/writeback_pressure"] >= 4)
    device.assert_stats(writeback_pressure=4, buffers_dirty=37, buffers_locked=0)
    assert (disk.tags_of_each(scattered[:4]), disk.tags_of_each(scattered[4:])) == ({1}, {0})


def test_the_thread_sleeps_without_load_and_ends_with_its_device(lab):
    device = lab.add(id=7).quiet()
    status = f"/proc/{lab.sh('pgrep -x bdflush/v6blk7').strip()}/status"
    # Neither of these states counts towards the load average.
    until(lambda: any(state in lab.read(status) for state in ("S (sleeping)", "I (idle)")))
    before = lab.read(status)
    lab.vm.run(["sleep", "0.5"])
    assert lab.read(status) == before  # which includes its context switches

    device.remove()
    until(lambda: not lab.exists(status))
