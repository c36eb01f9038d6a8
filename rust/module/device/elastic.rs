// SPDX-License-Identifier: GPL-2.0

//! When a cache gives memory back, and when it takes it again.
//!
//! It shrinks when the kernel asks and the available memory is below [`low_mark`]. It grows when
//! blocks find no room, and only while that is above [`high_mark`]. So its own growth never makes it
//! shrink, and its own shrinking never lets it grow. The page cache counts as available, so reading a
//! large file neither wears the cache away nor keeps it from growing.
//!
//! For hibernation any cache gives up its clean buffers, and afterwards it grows to `cache_min`.

use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
    types::ScopeGuard,
};

use super::platform::Kernel;
use crate::{
    cache::{Cache, Demand, NoMemory},
    sys::{
        mm::shrinker::Reclaim,
        system::{cond_resched, memory_available, memory_total},
        task::{alarm::Alarm, kthread::Daemon},
    },
};

/// How often a cache that has shrunk sees whether to grow.
const INTERVAL_MS: u32 = 250;
/// The buffers that stay during hibernation, for the requests that come meanwhile.
const HIBERNATING_BUFFERS: u32 = 256;

/// What is left to the page cache, which holds the programs' code.
fn low_mark() -> u64 {
    memory_total() / 16
}

fn high_mark() -> u64 {
    memory_total() / 8
}

#[derive(Default)]
struct State {
    /// `cache_min` in buffers, unless the size is fixed.
    min: Option<u32>,
    hibernating: bool,
    /// A resize is under way. That allocates and waits for the store, so it cannot hold the lock.
    resizing: bool,
    /// The demand that has been answered.
    seen: Demand,
}

#[pin_data]
pub(crate) struct Elastic {
    cache: Arc<Cache<Kernel>>,
    /// Reclaim waits for it, so its holder never allocates or waits for a store.
    #[pin]
    state: Mutex<State>,
    /// Rings when the cache has shrunk.
    #[pin]
    alarm: Alarm,
}

impl Elastic {
    pub(super) fn new(cache: Arc<Cache<Kernel>>, min: Option<u32>) -> Result<Arc<Self>> {
        let elastic = pin_init!(Self {
            cache,
            state <- new_mutex!(State { min, ..State::default() }),
            alarm <- Alarm::new(),
        });
        Arc::pin_init(elastic, GFP_KERNEL)
    }

    /// The fewest buffers that memory pressure leaves.
    pub(crate) fn floor(&self) -> u32 {
        self.floor_of(&self.state.lock())
    }

    fn floor_of(&self, state: &State) -> u32 {
        state.min.unwrap_or(u32::MAX).min(self.cache.nbuf())
    }

    /// Changes `cache_min`, and grows to it. If that fails, the old value stays.
    pub(super) fn set_min(&self, min: Option<u32>) -> Result<(), NoMemory> {
        let before = core::mem::replace(&mut self.state.lock().min, min);
        self.grow_to_floor()
            .inspect_err(|_| self.state.lock().min = before)
    }

    /// Leaves the size to the caller until the guard is dropped. Calls must not overlap.
    pub(super) fn pause(&self) -> impl Sized + '_ {
        self.state.lock().resizing = true;
        ScopeGuard::new(|| self.state.lock().resizing = false)
    }

    /// Gives up the clean buffers, whatever `cache_min` is, until [`Elastic::resume`].
    pub(crate) fn hibernate(&self) {
        let mut state = self.state.lock();
        state.hibernating = true;
        self.shrink(&mut state, u32::MAX, HIBERNATING_BUFFERS);
    }

    /// Grows to `cache_min` again. If memory is short, the thread goes on trying.
    pub(crate) fn resume(&self) -> Result<(), NoMemory> {
        self.state.lock().hibernating = false;
        self.grow_to_floor()
    }

    /// Returns the bytes that it has freed.
    fn shrink(&self, state: &mut State, buffers: u32, floor: u32) -> u64 {
        if state.resizing {
            return 0;
        }
        let freed = self.cache.reclaim(buffers, floor);
        // Its own evictions are no demand.
        state.seen = self.cache.demand();
        if buffers > 0 {
            self.alarm.ring();
        }
        freed
    }

    fn grow_to_floor(&self) -> Result<(), NoMemory> {
        self.grow_while(|state| self.cache.present() < self.floor_of(state))
    }

    /// Grows a chunk at a time, which it allocates without the lock.
    fn grow_while(&self, wanted: impl Fn(&State) -> bool) -> Result<(), NoMemory> {
        let mut data = None;
        loop {
            let state = self.state.lock();
            let is_full = self.cache.present() == self.cache.nbuf();
            if state.resizing || state.hibernating || !wanted(&state) || is_full {
                return Ok(());
            }
            match data.take() {
                Some(data) => self.cache.regrow(data),
                None => {
                    drop(state);
                    cond_resched();
                    data = Some(self.cache.new_data()?);
                }
            }
        }
    }

    fn bytes(&self, buffers: u32) -> u64 {
        u64::from(buffers) * u64::from(self.cache.block_size().bytes())
    }
}

impl Reclaim for Elastic {
    fn count(&self) -> u64 {
        let min = self.state.lock().min;
        min.filter(|_| memory_available() < low_mark())
            .map_or(0, |min| self.bytes(self.cache.reclaimable(min)))
    }

    fn free(&self, bytes: u64) -> u64 {
        let mut state = self.state.lock();
        let Some(min) = state.min else {
            return 0;
        };
        let buffers = bytes.checked_div(self.bytes(1)).unwrap_or(0);
        let buffers = buffers.clamp(1, u32::MAX.into()) as u32;
        loop {
            // Buffers that are in use may keep every chunk that it has given up.
            let before = self.cache.present();
            let freed = self.shrink(&mut state, buffers, min);
            if freed > 0 || self.cache.present() == before {
                return freed;
            }
        }
    }
}

impl Daemon for Elastic {
    type State = ();

    fn step(&self, (): &mut ()) {
        let is_full = self.cache.present() == self.cache.nbuf();
        self.alarm
            .sleep(if is_full { u32::MAX } else { INTERVAL_MS });
        let target = {
            let mut state = self.state.lock();
            let wanted = self.cache.demand().since(state.seen);
            if state.hibernating {
                // Buffers that were dirty at first, as those of a store in RAM are, may be clean by now.
                self.cache.reclaim(u32::MAX, HIBERNATING_BUFFERS);
            }
            // This frees the chunks that were still in use when they were given up.
            self.shrink(&mut state, 0, 0);
            self.cache.present().saturating_add(wanted)
        };
        // Without memory, the next step tries again.
        let _ = self.grow_to_floor().and_then(|()| {
            self.grow_while(|_| self.cache.present() < target && memory_available() > high_mark())
        });
    }
}
