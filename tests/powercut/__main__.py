"""scripts/enter python3 -m tests.powercut [--seed N] [--count N]"""

import argparse
import tempfile
from pathlib import Path

from qemu.payload import KERNELS
from tests.powercut.campaign import campaign


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python3 -m tests.powercut",
        description="Kill QEMU while v6blk devices are being written, and check the images.",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the first cut; the rest follow")
    parser.add_argument("--count", type=int, default=36, help="how many times to kill QEMU")
    parser.add_argument("--kernel", choices=KERNELS, default="stock")
    parser.add_argument("--images", type=Path, help="a directory in which a bad image is left")
    args = parser.parse_args()

    directory = (args.images or Path(tempfile.mkdtemp())).absolute()
    directory.mkdir(parents=True, exist_ok=True)
    devices = writes = 0
    for cut in campaign(range(args.seed, args.seed + args.count), directory, args.kernel):
        summary = [
            f"{t.filesystem or 'raw'}/{t.backing}/{t.options['mode']} {len(t.acknowledged)}"
            for t in cut.targets
        ]
        print(f"seed {cut.seed} ok: {', '.join(summary)}", flush=True)
        devices += len(cut.targets)
        writes += sum(len(target.acknowledged) for target in cut.targets)
    print(f"{args.count} cuts, {devices} devices, {writes} acknowledgements, nothing lost")


main()
