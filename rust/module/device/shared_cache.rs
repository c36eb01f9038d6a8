// SPDX-License-Identifier: GPL-2.0

//! A cache's size: whether it fits in memory, and changing it.

use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

use super::{elastic::Elastic, platform::Kernel};
use crate::{
    cache::{BlockSize, Cache, ResizeError},
    refusal::{refuse, Refusal},
    sys::{
        mm::shrinker::Shrinker,
        system::{memory_available, now_ms, poll_killable, sleep_ms},
        task::kthread::Thread,
    },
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
    pub(crate) elastic: Arc<Elastic>,
    _shrinker: Shrinker<Elastic>,
    _regrower: Thread<Elastic>,
    #[pin]
    resizing: Mutex<()>,
}

fn memory_to_spare() -> u64 {
    memory_available() / 16 * 15
}

/// Refuses at once what allocating would refuse only after squeezing everything else out.
fn check_fits(block_size: BlockSize, nbuf: u32, more: u32) -> Result<(), Refusal> {
    let bytes = |buffers: u32| u64::from(buffers) * u64::from(block_size.bytes());
    let (needed, available) = (bytes(more) + u64::from(more) * OVERHEAD, memory_to_spare());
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
    pub(crate) fn new(
        block_size: BlockSize,
        nbuf: u32,
        min: Option<u32>,
    ) -> Result<Arc<Self>, Refusal> {
        check_fits(block_size, nbuf, nbuf)?;
        let cache = Cache::binit(block_size, nbuf).map_err(|_| out_of_memory(nbuf))?;
        let cache = Arc::new(cache, GFP_KERNEL)?;
        let elastic = Elastic::new(cache.clone(), min)?;
        let shrinker = Shrinker::register(c"v6blk", elastic.clone())?;
        let regrower = Thread::spawn(c"v6blk-regrow", elastic.clone())?;
        let shared = pin_init!(Self {
            cache,
            elastic,
            _shrinker: shrinker,
            _regrower: regrower,
            resizing <- new_mutex!(()),
        });
        Ok(Arc::pin_init(shared, GFP_KERNEL)?)
    }

    /// Changes `cache_min`. A cache that has shrunk below it grows at once.
    pub(crate) fn set_min(&self, min: Option<u32>) -> Result<(), Refusal> {
        let _resizing = poll_killable(|| self.resizing.try_lock())?;
        let more = min
            .unwrap_or(self.cache.nbuf())
            .saturating_sub(self.cache.present());
        let bytes = u64::from(more) * u64::from(self.cache.block_size().bytes());
        if bytes > memory_to_spare() || self.elastic.set_min(min).is_err() {
            return Err(refuse!(
                ENOMEM,
                "cache_min: needs {} MiB more memory, which is not available",
                bytes.div_ceil(1 << 20)
            ));
        }
        Ok(())
    }

    /// Changes the size. `is_failing` says whether any of its devices is.
    pub(crate) fn resize(&self, nbuf: u32, is_failing: impl Fn() -> bool) -> Result<(), Refusal> {
        // Its holder may be waiting for a stalled store.
        let _resizing = poll_killable(|| self.resizing.try_lock())?;
        let _paused = self.elastic.pause();
        if nbuf > self.cache.nbuf() {
            check_fits(self.cache.block_size(), nbuf, nbuf - self.cache.present())?;
        }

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
