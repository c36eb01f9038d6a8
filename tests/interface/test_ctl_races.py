"""v6blkctl, while the devices that it reads come and go."""


def ctl_under_mount(lab, mount, command):
    script = f"mount {mount}; exec v6blkctl {command}"
    return lab.vm.run(["unshare", "--mount", "sh", "-ec", script], check=False)


def test_a_device_with_only_some_of_its_files_counts_as_gone(lab):
    """The module adds and removes them a directory at a time. A mount holds that moment still."""
    staying, going = lab.add(), lab.add()
    for directory, command, named in [
        ("bdflush", "list --json", "list --json 1"),
        ("stats", "stats --json", "stats 1"),
        ("curve", "stats --json", "advise 1"),
    ]:
        hide = f"-t tmpfs none {going.sysfs}/{directory}"
        done = ctl_under_mount(lab, hide, command)
        assert (done.status, done.stderr) == (0, "")
        assert staying.path in done.stdout and going.path not in done.stdout
        assert f"there is no {going}" in ctl_under_mount(lab, hide, named).stderr


def test_a_bad_file_of_a_whole_device_is_still_an_error(lab):
    done = ctl_under_mount(lab, f"--bind /dev/null {lab.add().sysfs}/nbuf", "stats")
    assert done.status == 1 and "nbuf" in done.stderr
