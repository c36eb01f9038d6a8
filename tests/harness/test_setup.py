"""Setting up on a new machine: what the host lacks, and which kernel the archive offers."""

import os
import subprocess

import pytest

from qemu.payload import CHECKOUT


def test_an_ordinary_user_is_told_all_that_is_missing_at_once(guest):
    """The guest is the user's machine. It has none of what the scripts need of a host."""
    done = guest.run(
        """
        limit=/proc/sys/user/max_user_namespaces
        trap "echo $(<$limit) >$limit" EXIT
        echo 0 >$limit
        setpriv --reuid 65534 --regid 65534 --clear-groups env V6BLK_CACHE=/tmp/cache make run
        """,
        check=False,
    )
    heading, packages, ranges, namespaces, verdict = done.stderr.splitlines()
    assert heading.startswith("v6blk: nobody lacks")
    assert packages.endswith("apt install bubblewrap mmdebstrap uidmap")
    assert "a range in /etc/subuid and /etc/subgid" in ranges
    assert "user namespaces" in namespaces
    assert verdict.startswith("make: ***") and done.status != 0


def output(*command, **settings):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **settings).stdout


class Archive:
    """A trixie-backports in a directory, and a new cache that is filled from it."""

    def __init__(self, directory):
        self.directory = directory
        self.arch = output("dpkg", "--print-architecture").strip()
        self.index = directory / f"dists/trixie-backports/main/binary-{self.arch}/Packages"
        self.index.parent.mkdir(parents=True)
        (directory / "sources.list").write_text(f"deb file:{directory} trixie main\n")
        (directory / "apt.conf").write_text(f"""
            Dir::Etc::SourceList "{directory}/sources.list";
            Acquire::AllowInsecureRepositories "true";
            APT::Get::AllowUnauthenticated "true";
        """)

    def _package(self, name, version):
        tree = self.directory / f"{name}_{version}"
        for path in "DEBIAN", "usr/src", "linux":
            (tree / path).mkdir(parents=True)
        (tree / "DEBIAN/control").write_text(
            f"Package: {name}\nVersion: {version}-1\nArchitecture: all\n"
            "Maintainer: nobody\nDescription: none\n"
        )
        (tree / "linux/version").write_text(version)
        output("tar", "-caf", f"usr/src/{name}.tar.xz", "linux", cwd=tree)
        output("dpkg-deb", "--root-owner-group", "--build", tree)

    def offer(self, binaries, sources):
        for version in binaries:
            self._package(f"linux-binary-{version}+deb13-{self.arch}", version)
        for version in sources:
            self._package(f"linux-source-{version.rpartition('.')[0]}", version)
        self.index.write_text(output("dpkg-scanpackages", "-m", ".", cwd=self.directory))

    def set_up(self, series=""):
        """The version of the source that is fetched, if any, and what is said meanwhile."""
        settings = {
            "APT_CONFIG": f"{self.directory}/apt.conf",
            "V6BLK_CACHE": f"{self.directory}/cache",
            "KERNEL_SERIES": series,
        }
        done = subprocess.run(
            f"source=$({CHECKOUT}/scripts/kernel source) && cat $source/version",
            shell=True,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=False,
        )
        return done.stdout, done.stderr


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path)


def test_the_default_series_is_taken_while_it_is_on_offer(archive):
    archive.offer(binaries=["7.3.4", "7.3.10", "7.4.1"], sources=["7.3.10", "7.3.11", "7.4.1"])
    version, said = archive.set_up()
    assert version == "7.3.10" and "no longer" not in said


def test_the_newest_series_is_taken_and_kept_once_the_default_has_gone(archive):
    archive.offer(binaries=["7.3.4", "7.9.2", "7.10.1"], sources=["7.9.2", "7.10.1", "7.11.1"])
    version, said = archive.set_up()
    assert version == "7.10.1"
    assert "Linux 7.10, the newest on offer, because trixie-backports no longer has 7.3" in said
    archive.offer(binaries=["7.11.1"], sources=[])
    assert archive.set_up() == ("7.10.1", "")


def test_a_series_that_was_asked_for_is_never_replaced(archive):
    archive.offer(binaries=["7.3.4", "7.4.1"], sources=["7.4.1"])
    version, said = archive.set_up("7.3")
    assert not version and "has no Linux 7.3" in said and "7.4.1+deb13" in said
