// SPDX-License-Identifier: GPL-2.0

//! A device: joining and leaving a cache, its settings and its counters. `run` has its requests.

use core::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{
    bio::{DevState, Locked},
    detour::Detours,
    hit::Hitter,
    logging::SharedLog,
    parts::curve::Curve,
    request::Parked,
    Block, Cache, Daemons, Estimate, Extent, Health, Listing, Lock, Loss, NoMemory, Platform,
    Record, Rewrite, Settings, Stat,
};

/// The largest capacity, in sectors: that of a file of 2^63 bytes.
const MAX_SECTORS: u64 = 1 << 54;

/// One device's use of a cache.
///
/// Before it is dropped, an [`Op::Abandon`] must have ended and the device must be idle.
pub struct Device<P: Platform> {
    pub(super) cache: P::Shared<Cache<P>>,
    sectors: AtomicU64,
    pub(super) hitter: Hitter<P>,
    pub(super) log: Option<SharedLog<P>>,
    pub(super) detours: Detours<P>,
}

impl<P: Platform> Device<P> {
    /// Joins a cache. Gives `None` if it has no room for another device.
    // A device's state passes through this frame and that of `drop`. A kernel's stack cannot hold both.
    #[inline(never)]
    pub fn attach(
        cache: P::Shared<Cache<P>>,
        sectors: u64,
        settings: Settings,
        daemons: P::Daemons,
    ) -> Result<Option<Self>, NoMemory> {
        let sectors = sectors.min(MAX_SECTORS);
        let whole = Extent {
            start: 0,
            end: sectors,
        };
        let dev = DevState::new(cache.block_size(), whole, settings, daemons.clone());
        let Ok(dev) = &mut dev.map(Some) else {
            return Err(NoMemory);
        };
        let stripes = dev.as_ref().ok_or(NoMemory)?.stripes();
        let detours = Detours::new(cache.lanes.len(), cache.block_size(), stripes)?;
        let id = cache.attach(dev, &mut Some(Parked::new()?));
        let device = id.map(|id| Self {
            cache,
            sectors: sectors.into(),
            hitter: Hitter::new(id, daemons),
            log: None,
            detours,
        });
        Ok(device.inspect(|device| device.configure(|_| ())))
    }

    #[inline(always)]
    pub(super) fn sectors(&self) -> u64 {
        self.sectors.load(Relaxed)
    }

    /// Makes it `sectors` long, unless it is longer.
    pub fn grow(&self, sectors: u64) {
        let sectors = sectors.min(MAX_SECTORS);
        self.run_and_schedule(|cache, _| cache.grow(sectors));
        self.sectors.fetch_max(sectors, Relaxed);
    }

    /// Takes the cache's lock, runs an operation, and then runs the scheduler.
    #[inline(always)]
    pub(super) fn run_and_schedule<R: Default>(
        &self,
        operation: impl FnOnce(&mut Locked<'_, P>, &mut Parked<P>) -> R,
    ) -> R {
        let mut core = self.cache.core.lock();
        // The id is this device's for as long as it lives.
        let Some((mut cache, parked)) = core.view(self.hitter.id) else {
            return R::default();
        };
        let result = operation(&mut cache, parked);
        cache.schedule();
        self.hitter.publish_clock(&cache);
        result
    }

    /// Takes the cache's lock to look at something.
    pub(super) fn inspect<R: Default>(&self, look: impl FnOnce(&Locked<'_, P>) -> R) -> R {
        let mut core = self.cache.core.lock();
        core.view(self.hitter.id)
            .map_or_else(R::default, |(cache, _)| {
                // Hits may have been tallied for this, and later ones count on from the clock.
                self.hitter.publish_clock(&cache);
                look(&cache)
            })
    }

    /// One run of the `bdflush` daemon. Returns how many milliseconds it may sleep.
    pub fn bdflush(&self) -> u32 {
        self.run_and_schedule(|cache, _| cache.bdflush())
    }

    /// The cache that it uses.
    pub fn cache(&self) -> &P::Shared<Cache<P>> {
        &self.cache
    }

    /// Its settings.
    pub fn settings(&self) -> Settings {
        self.inspect(|cache| *cache.settings())
    }

    /// Changes its settings.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) {
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| {
            change(cache.settings_mut());
            self.hitter.configure(cache);
        });
        // Until the log has the latest, should two changes come at once.
        let mut told = None;
        while self.log.is_some() && told != Some(self.settings()) {
            let settings = told.insert(self.settings());
            self.with_log(|log| log.configure(settings));
        }
    }

    /// The exact value of a counter or gauge.
    pub fn stat(&self, stat: Stat) -> u64 {
        self.cache.apply_all_hits();
        let of_log = self.with_log(|log| log.stat(stat)).unwrap_or(0);
        self.inspect(|cache| cache.stat(stat))
            .wrapping_add(self.detours.stat(stat))
            .wrapping_add(of_log)
    }

    /// Zeroes the counters and the curve.
    pub fn reset_stats(&self) {
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| cache.reset_stats());
        self.with_log(|log| log.reset_stats());
        self.detours.reset_stats();
    }

    /// Starts afresh, or stops, estimating the hit ratio around the cache's present size.
    pub fn set_advising(&self, on: bool) -> Result<(), NoMemory> {
        let mut curve = on.then(|| Curve::new(self.cache.nbuf())).transpose()?;
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| {
            cache.swap_curve(&mut curve);
            self.hitter.configure(cache);
        });
        Ok(())
    }

    /// The estimate so far, if it is advising.
    pub fn curve(&self) -> Option<Estimate> {
        self.cache.apply_all_hits();
        self.inspect(|cache| cache.estimate())
    }

    /// Begins a listing. That ends any other with the same `bookmark`, which is below `MAX_LISTINGS`.
    pub fn listing(&self, bookmark: usize) -> Result<Listing<P>, NoMemory> {
        Listing::new(bookmark, self.inspect(|cache| cache.table().capacity()))
    }

    /// Shows the next `most` buffers of a listing, or the rest. `show` is called under the lock.
    pub fn list(&self, listing: &mut Listing<P>, mut most: usize, mut show: impl FnMut(Record)) {
        while most > 0 && !listing.is_over() {
            self.cache.apply_all_hits();
            most -= self.run_and_schedule(|cache, _| cache.list_some(listing, most, &mut show));
            P::relax();
        }
    }

    /// Has blocks read when nobody needs the store. Gives `false` if too many are waiting for that.
    /// The caller must then call [`Device::is_warming`] until it says no, or stop the warming.
    pub fn warm(&self, blocks: Range<Block>) -> bool {
        self.run_and_schedule(|cache, _| cache.warm(blocks))
    }

    /// Whether some are still to be read. Only this notices that the store has come to rest.
    pub fn is_warming(&self) -> bool {
        self.cache.apply_all_hits();
        self.run_and_schedule(|cache, _| cache.poll_warming())
    }

    /// Forgets those whose read has not begun.
    pub fn stop_warming(&self) {
        self.run_and_schedule(|cache, _| cache.stop_warming());
    }

    /// Makes those of `blocks` that are cached the last to be recycled, in ascending order.
    pub fn promote(&self, mut blocks: Range<Block>) {
        self.cache.apply_all_hits();
        while !blocks.is_empty() {
            self.run_and_schedule(|cache, _| cache.promote_some(&mut blocks));
            P::relax();
        }
    }

    /// Whether the store has all of its data.
    pub fn health(&self) -> Health {
        if self.is_log_failing() {
            return Health::Failing;
        }
        self.inspect(|cache| Some(cache.health()))
            .unwrap_or(Health::Clean)
    }

    /// The dirty data that has been discarded or abandoned since the last call.
    pub fn take_loss(&self) -> Loss {
        self.run_and_schedule(|cache, _| cache.take_loss())
    }

    /// Starts nothing more at the store. Requests that need it wait.
    pub fn pause_store(&self) {
        self.run_and_schedule(|cache, _| cache.set_paused(true));
        self.detours.set_paused(true);
    }

    /// Whether the store has answered all that it was asked.
    pub fn is_store_idle(&self) -> bool {
        self.detours.is_idle() && self.inspect(|cache| cache.is_store_idle())
    }

    /// Says that another store, with the same data, has taken the place of one that is paused and
    /// idle. What the old one never flushed is written again.
    pub fn store_replaced(&self) -> Rewrite {
        let (mut next, mut rewrite) = (Block(0), Rewrite::default());
        while self.run_and_schedule(|cache, _| cache.rewrite_some(&mut next, &mut rewrite)) {
            P::relax();
        }
        self.hitter.daemons.wake_bdflush();
        rewrite
    }

    /// Undoes [`Device::pause_store`].
    pub fn resume_store(&self) {
        self.run_and_schedule(|cache, _| cache.set_paused(false));
        self.detours.set_paused(false);
    }

    /// Whether it has neither a request nor I/O in progress.
    pub fn is_idle(&self) -> bool {
        // In this order: a change that the log has held, or a detour that fails, becomes a request.
        self.with_log(|log| log.is_idle()) != Some(false)
            && self.detours.is_idle()
            && self.inspect(|cache| cache.is_idle())
    }
}

impl<P: Platform> Drop for Device<P> {
    fn drop(&mut self) {
        // The next device with this id must not inherit hits.
        self.cache.apply_all_hits();
        if self
            .cache
            .detach(self.hitter.id)
            .is_some_and(|(dev, _)| dev.is_failing())
        {
            self.hitter.daemons.set_failing(false);
        }
    }
}
