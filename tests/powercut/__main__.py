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
    parser.add_argument("--seed", type=int, default=0, help="of the first boot; the rest follow")
    parser.add_argument("--count", type=int, default=108, help="how many times to kill QEMU")
    parser.add_argument("--cuts", type=int, default=2, help="in each boot; the last is the kill")
    parser.add_argument("--kernel", choices=KERNELS, default="stock")
    parser.add_argument("--images", type=Path, help="a directory in which a bad image is left")
    parser.add_argument(
        "--nobarrier",
        action="store_true",
        help="judge ext4, mounted nobarrier and with no log, as if it had commit_ms: it must fail",
    )
    args = parser.parse_args()

    directory = (args.images or Path(tempfile.mkdtemp())).absolute()
    directory.mkdir(parents=True, exist_ok=True)
    devices = writes = 0
    seeds = range(args.seed, args.seed + args.count)
    for seed, targets in campaign(seeds, directory, args.kernel, args.cuts, args.nobarrier):
        summary = [
            f"{t.filesystem or 'raw'}/{t.backing}/{t.options['mode']}"
            + (f"/log on a {t.log}/commit_ms={t.commit_ms}/{t.replay}" if t.log else "")
            + f" {len(t.acknowledged)}"
            for t in targets
        ]
        print(f"seed {seed} ok: {', '.join(summary)}", flush=True)
        devices += len(targets)
        writes += sum(len(target.acknowledged) for target in targets)
    cuts = args.count * args.cuts
    print(f"{cuts} cuts, {devices} devices, {writes} acknowledgements, nothing lost")


main()
