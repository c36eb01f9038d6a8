"""Types the commands of docs/tutorial.md, and checks that they print what it shows."""

import itertools
import re
import subprocess
from subprocess import PIPE

from qemu.payload import CHECKOUT

MARK = "end of a command"


def steps():
    """Each prompt, command and output."""
    blocks = re.findall(r"```console\n(.*?)```", (CHECKOUT / "docs/tutorial.md").read_text(), re.S)
    return re.findall(r"^(host\$|vm#) (.*)\n((?:(?!host\$ |vm# ).*\n)*)", "".join(blocks), re.M)


def without_times(text):
    """A line of a trace begins with a time and a task, and may end with a delay."""
    text = re.sub(r"^ *\d+\.\d{6} .*? (?=v6blk\d)", "", text, flags=re.M)
    return re.sub(r"after \d+ ms", "after some ms", text)


def answer(shell, line):
    """What a line prints. The next is typed only then, or a reset could overtake that."""
    shell.stdin.write(f"{{ {line}\n}} 2>&1 </dev/null; echo {MARK}\n")
    shell.stdin.flush()
    return "".join(itertools.takewhile(lambda text: text != f"{MARK}\n", shell.stdout))


def test_the_tutorial(tmp_path):
    script = steps()
    assert len(script) > 15
    while script:
        _, command, expected = script.pop(0)
        argv = ["bash", "-c", command.replace("build/plug.", f"{tmp_path}/plug.")]
        if not script or script[0][0] == "host$":
            done = subprocess.run(argv, cwd=CHECKOUT, capture_output=True, text=True, check=False)
            assert (done.returncode, done.stdout) == (0, expected), done
            continue
        with (
            (tmp_path / "stderr").open("w") as stderr,
            subprocess.Popen(
                argv, cwd=CHECKOUT, stdin=PIPE, stdout=PIPE, stderr=stderr, text=True
            ) as shell,
        ):
            while script and script[0][0] == "vm#":
                _, line, shown = script.pop(0)
                output = answer(shell, line)
                assert without_times(output) == without_times(shown), f"{line}\n{output}"
        if line == "poweroff":
            assert shell.returncode == 0
        else:
            assert "the guest reset" in (tmp_path / "stderr").read_text()
