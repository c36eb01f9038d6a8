"""Many power cuts."""

import itertools

from qemu.machine import Machine
from qemu.vm import VM
from tests.powercut.cut import Boot
from tests.support.lab import Lab

_BOOTS_PER_CHECK = 12  # one more boot checks them all


def campaign(seeds, directory, kernel="stock", cuts=1, nobarrier=False):
    """Yield the seed and the targets of each cut once it has passed, `cuts` of them for each seed.

    A failure raises, and leaves its image in `directory`.
    """
    for batch in itertools.batched(seeds, _BOOTS_PER_CHECK, strict=False):
        made = [
            (seed, targets)
            for seed in batch
            for targets in Boot(seed, directory, nobarrier).perform(kernel, cuts)
        ]
        with VM(Machine(share=directory, memory="512M", cpus=1, ctl=False)) as vm:
            lab = Lab(vm)
            for seed, targets in made:
                for target in targets:
                    target.check(lab)
                vm.check_log()
                yield seed, targets
