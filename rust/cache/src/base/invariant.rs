// SPDX-License-Identifier: GPL-2.0

//! What happens when the cache finds that it has miscounted.

/// Reports a bug in the cache: a warning in the kernel, which runs on, and a failure on the host.
#[cold]
#[inline(never)]
#[allow(clippy::panic)]
pub(crate) fn broken(invariant: &'static str) {
    // Kbuild sets `MODULE`.
    #[cfg(MODULE)]
    {
        kernel::pr_crit!("bug: {} is wrong\n", invariant);
        kernel::warn_on!(true);
    }
    #[cfg(not(MODULE))]
    panic!("bug: {invariant} is wrong");
}

/// Lowers a count that cannot be 0.
#[inline(always)]
pub(crate) fn decrement(count: &mut u32, what: &'static str) {
    match count.checked_sub(1) {
        Some(less) => *count = less,
        None => broken(what),
    }
}

#[cfg(test)]
#[test]
#[should_panic(expected = "the count is wrong")]
fn a_count_below_zero_is_a_failure() {
    decrement(&mut 0, "the count");
}
