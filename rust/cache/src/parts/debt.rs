// SPDX-License-Identifier: GPL-2.0

//! How much may be delayed for the next flush to write, in the time that the store is thought to take.
//!
//! There is a limit only while a flush is expected. The time is an estimate, so flushes are timed
//! too, and one that took far too long halves the limit.

/// After a flush, another is expected for this long. A busy ext4 makes one every five seconds.
const EXPECTED_MS: u64 = 10_000;
/// The limit is cut in these parts of `flush_ms`, and each flush gives one back.
const PARTS: u64 = 32;

#[derive(Default)]
pub(crate) struct Debt {
    /// When a flush last came or ended.
    flushed_ms: Option<u64>,
    cut: u64,
}

impl Debt {
    pub(crate) fn flush_asked(&mut self, now_ms: u64) {
        (self.flushed_ms, self.cut) = (Some(now_ms), self.cut.saturating_sub(1));
    }

    /// Notes that the buffers which a flush has owed since `since_ms` are written.
    pub(crate) fn paid(&mut self, since_ms: u64, now_ms: u64, flush_ms: u32) {
        self.flushed_ms = self.flushed_ms.and(Some(now_ms));
        if now_ms.saturating_sub(since_ms) > 2 * u64::from(flush_ms) {
            self.cut = (self.cut + PARTS).div_ceil(2);
        }
    }

    /// The limit, if there is one. It reads the clock only if it must.
    #[inline(always)]
    pub(crate) fn limit_ms(
        &self,
        flush_ms: u32,
        flushing: bool,
        now_ms: fn() -> u64,
    ) -> Option<u64> {
        let at = self.flushed_ms.filter(|_| flush_ms > 0)?;
        let expected = flushing || now_ms().saturating_sub(at) < EXPECTED_MS;
        expected.then(|| u64::from(flush_ms) * (PARTS - self.cut) / PARTS)
    }
}
