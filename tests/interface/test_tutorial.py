"""Types the commands of docs/tutorial.md, and checks that they print what it shows."""

import re
import subprocess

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


def test_the_tutorial(tmp_path):
    script = steps()
    assert len(script) > 15
    while script:
        _, command, expected = script.pop(0)
        typed = []
        while script and script[0][0] == "vm#":
            typed.append(script.pop(0))
        done = subprocess.run(
            ["bash", "-c", command.replace("build/plug.img", f"{tmp_path}/plug.img")],
            cwd=CHECKOUT,
            input="".join(f"{{ {line}\n}} 2>&1 </dev/null; echo {MARK}\n" for _, line, _ in typed),
            capture_output=True,
            text=True,
            check=False,
        )
        if not typed:
            assert (done.returncode, done.stdout) == (0, expected), done
            continue
        assert "the guest reset" in done.stderr, done
        outputs = done.stdout.split(f"{MARK}\n")
        for (_, line, shown), output in zip(typed, outputs, strict=True):
            assert without_times(output) == without_times(shown), f"{line}\n{output}"
