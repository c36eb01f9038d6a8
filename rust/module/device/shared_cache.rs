// SPDX-License-Identifier: GPL-2.0

//! A cache's size: whether it fits in memory, and changing it.

use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

use super::platform::Kernel;
use crate::{
    cache::{BlockSize, Cache, ResizeError},
    refusal::{refuse, Refusal},
    sys::system::{memory_available, now_ms, poll_killable, sleep_ms},
};

/// An upper bound on a buffer's bookkeeping, in bytes.
const OVERHEAD: u64 = 80;
/// How long a shrink waits for the next buffer before it gives up.
const SHRINK_PATIENCE_MS: u64 = 30_000;
/// The same while a store is failing: enough for the retries that a passing fault needs.
const FAILING_PATIENCE_MS: u64 = 1000;

/// A cache. It lives as long as any of its devices.
#[pin_data]
pub(crate) struct SharedCache {
    pub(crate) cache: Arc<Cache<Kernel>>,
    #[pin]
    resizing: Mutex<()>,
}

/// Refuses at once what allocating would refuse only after squeezing everything else out.
fn check_fits(block_size: BlockSize, nbuf: u32, more: u32) -> Result<(), Refusal> {
    let bytes = |buffers: u32| u64::from(buffers) * u64::from(block_size.bytes());
    let (needed, available) = (
        bytes(more) + u64::from(more) * OVERHEAD,
        memory_available() / 16 * 15,
    );
    if needed <= available {
        return Ok(());
    }
    Err(refuse!(
        ENOMEM,
        "cache_size={} (nbuf={nbuf}): needs {} MiB more memory, and only {} MiB is available",
        bytes(nbuf),
        needed.div_ceil(1 << 20),
        available >> 20
    ))
}

fn out_of_memory(nbuf: u32) -> Refusal {
    refuse!(
        ENOMEM,
        "nbuf={nbuf}: out of memory for a cache_size this large"
    )
}

impl SharedCache {
    pub(crate) fn new(block_size: BlockSize, nbuf: u32) -> Result<Arc<Self>, Refusal> {
        check_fits(block_size, nbuf, nbuf)?;
        let cache = Cache::binit(block_size, nbuf).map_err(|_| out_of_memory(nbuf))?;
        let cache = Arc::new(cache, GFP_KERNEL)?;
        Ok(Arc::pin_init(
            pin_init!(Self { cache, resizing <- new_mutex!(()) }),
            GFP_KERNEL,
        )?)
    }

    /// Changes the size. `is_failing` says whether any of its devices is.
    pub(crate) fn resize(&self, nbuf: u32, is_failing: impl Fn() -> bool) -> Result<(), Refusal> {
        // Its holder may be waiting for a stalled store.
        let _resizing = poll_killable(|| self.resizing.try_lock())?;
        check_fits(
            self.cache.block_size(),
            nbuf,
            nbuf.saturating_sub(self.cache.nbuf()),
        )?;

        let (mut fewest, mut progress_ms) = (u32::MAX, 0);
        let mut error = EBUSY;
        let resized = self.cache.resize(nbuf, |left| {
            if left < fewest {
                (fewest, progress_ms) = (left, now_ms());
            }
            sleep_ms(2);
            let patience;
            (error, patience) = match is_failing() {
                _ if current!().signal_pending() => (EINTR, 0),
                true => (EIO, FAILING_PATIENCE_MS),
                false => (EBUSY, SHRINK_PATIENCE_MS),
            };
            now_ms().saturating_sub(progress_ms) < patience
        });
        resized.map_err(|failure| match failure {
            ResizeError::NoMemory => out_of_memory(nbuf),
            ResizeError::GaveUp => refuse!(
                error,
                "nbuf={nbuf}: {fewest} buffers have not been written, so the cache keeps its size"
            ),
        })
    }
}
