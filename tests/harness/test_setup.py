"""Setting up on a new machine."""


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
