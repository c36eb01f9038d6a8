// SPDX-License-Identifier: GPL-2.0

//! How much may be delayed for the next flush to write, in the time that the store is thought to take.
//!
//! There is a limit only while a flush is expected. The time is an estimate, so flushes are timed
//! too, and one that took far too long halves the limit.

/// After a flush, another is expected for this long. A busy ext4 makes one every five seconds.
const EXPECTED_MS: u64 = 10_000;
/// After a slow flush that came later than that, but no later than this, twice its gap is allowed.
const RAREST_MS: u64 = 60_000;
/// The limit is cut in these parts of `flush_ms`, and each flush gives one back.
const PARTS: u64 = 32;

#[derive(Default)]
pub(crate) struct Debt {
    /// When a flush last came or ended.
    flushed_ms: Option<u64>,
    /// The gap before the last flush that was not expected, and whether one has been slow since.
    gap_ms: u64,
    harmful: bool,
    cut: u64,
}

impl Debt {
    pub(crate) fn flush_asked(&mut self, now_ms: u64) {
        let gap_ms = self
            .flushed_ms
            .map_or(u64::MAX, |at| now_ms.saturating_sub(at));
        if gap_ms >= self.expected_ms() {
            (self.gap_ms, self.harmful) = (gap_ms, false);
        }
        (self.flushed_ms, self.cut) = (Some(now_ms), self.cut.saturating_sub(1));
    }

    /// Notes that the buffers which a flush has owed since `since_ms` are written.
    pub(crate) fn paid(&mut self, since_ms: u64, now_ms: u64, flush_ms: u32) {
        self.flushed_ms = self.flushed_ms.and(Some(now_ms));
        if now_ms.saturating_sub(since_ms) > 2 * u64::from(flush_ms) {
            (self.cut, self.harmful) = ((self.cut + PARTS).div_ceil(2), true);
        }
    }

    fn expected_ms(&self) -> u64 {
        match self.gap_ms {
            ..=RAREST_MS if self.harmful => EXPECTED_MS.max(2 * self.gap_ms),
            _ => EXPECTED_MS,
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
        let expected = flushing || now_ms().saturating_sub(at) < self.expected_ms();
        expected.then(|| u64::from(flush_ms) * (PARTS - self.cut) / PARTS)
    }
}
