"""Many power cuts."""

import itertools

from qemu.machine import Machine
from qemu.vm import VM
from tests.powercut.cut import Cut
from tests.support.lab import Lab

_CUTS_PER_CHECK = 12  # one boot checks them all


def campaign(seeds, directory, kernel="stock", nobarrier=False):
    """Yield each cut once it has passed. A failure raises, and leaves its image in `directory`."""
    for batch in itertools.batched(seeds, _CUTS_PER_CHECK, strict=False):
        cuts = [Cut(seed, directory, nobarrier) for seed in batch]
        for cut in cuts:
            cut.perform(kernel)
        with VM(Machine(share=directory, memory="512M", cpus=1, ctl=False)) as vm:
            lab = Lab(vm)
            for cut in cuts:
                for target in cut.targets:
                    target.check(lab)
                vm.check_log()
                yield cut
