// SPDX-License-Identifier: GPL-2.0

//! How much more memory this process can have, so that it can refuse a job instead of dying in it.

use std::{fs, path::Path};

/// The least that the machine, `ulimit` and this process's cgroups leave. Where Linux's files are
/// missing, there is no limit.
pub fn available() -> u64 {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (limits, status) = (read("/proc/self/limits"), read("/proc/self/status"));
    let under = |limit, used| {
        Some(number_after(&limits, limit)?.saturating_sub(number_after(&status, used)? << 10))
    };
    let left = [
        number_after(&read("/proc/meminfo"), "MemAvailable:").map(|kib| kib << 10),
        under("Max address space", "VmSize:"),
        under("Max data size", "VmData:"),
        in_cgroups(&read("/proc/self/cgroup")),
    ];
    left.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// A cgroup's page cache does not count as used, because it makes way.
fn in_cgroups(memberships: &str) -> Option<u64> {
    let own = memberships
        .lines()
        .find_map(|line| line.strip_prefix("0::/"))?;
    let left = |group: &Path| {
        let read =
            |file| fs::read_to_string(Path::new("/sys/fs/cgroup").join(group).join(file)).ok();
        let limit = number_after(&read("memory.max")?, "")?;
        Some(limit.saturating_sub(number_after(&read("memory.stat")?, "anon ")?))
    };
    Path::new(own).ancestors().filter_map(left).min()
}

/// `None` also for a word such as `unlimited`.
fn number_after(text: &str, label: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}
