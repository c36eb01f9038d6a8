// SPDX-License-Identifier: GPL-2.0

//! A cache: its buffers, its lock, and the devices that share them.

use super::{
    base::{
        limits::STRETCH,
        units::{BufId, DevId},
    },
    bio::{Common, DevState, History, Locked},
    buffer::{header::Headers, table::Table},
    detour::Congestion,
    hit::Lanes,
    parts::order::Pool,
    request::Parked,
    BlockSize, Lock, LockClass, NoMemory, Platform, MAX_BUFFERS, MAX_DEVICES, MIN_BUFFERS,
};

/// All that the cache's lock guards.
pub(super) struct Core<P: Platform> {
    pub(super) common: Common<P>,
    /// These two are indexed by `DevId`.
    devs: P::Array<Option<DevState<P>>>,
    parked: P::Array<Option<Parked<P>>>,
}

// Nothing here is ever pinned, whatever the platform's types are.
impl<P: Platform> Unpin for Core<P> {}

impl<P: Platform> Core<P> {
    /// One device's view, if it exists. Whoever changes anything must `schedule` last.
    #[inline(always)]
    pub(super) fn view(&mut self, id: DevId) -> Option<(Locked<'_, P>, &mut Parked<P>)> {
        let parked = self.parked.get_mut(usize::from(id.0))?.as_mut()?;
        Some((Locked::new(&mut self.common, &mut self.devs, id)?, parked))
    }

    /// Runs an operation for each device, and then its scheduler.
    pub(super) fn each_then_schedule(&mut self, mut operation: impl FnMut(&mut Locked<'_, P>)) {
        for id in 0..MAX_DEVICES {
            if let Some((mut cache, _)) = self.view(DevId(id as u8)) {
                operation(&mut cache);
                cache.schedule();
            }
        }
    }

    /// Passes a buffer on, for whichever device it belongs to by now.
    pub(super) fn pass_on(&mut self, id: BufId) {
        let owner = self.common.table.get(id).map(|buf| buf.key().dev());
        if let Some((mut cache, _)) = owner.and_then(|owner| self.view(owner)) {
            cache.buf(id).into_iter().for_each(|buf| cache.pass_on(buf));
            cache.schedule();
        }
    }

    fn count_devices(&mut self) {
        let (pool, devices) = (&mut self.common.pool, self.devs.iter().flatten().count());
        pool.set_size(pool.nbuf(), devices as u32);
    }
}

/// A buffer cache.
pub struct Cache<P: Platform> {
    pub(super) core: P::Lock<Core<P>>,
    pub(super) lanes: Lanes<P>,
    pub(super) congestion: Congestion<P>,
    block_size: BlockSize,
}

impl<P: Platform> Cache<P> {
    /// Allocates `nbuf` buffers, all unassigned. `nbuf` is held to the limits.
    pub fn binit(block_size: BlockSize, nbuf: u32) -> Result<Self, NoMemory> {
        let nbuf = nbuf.clamp(MIN_BUFFERS, MAX_BUFFERS);
        let table = P::share(Table::new(block_size, nbuf, None)?)?;
        let core = Core {
            common: Common {
                table: table.clone(),
                pool: Pool::default(),
                history: History::new(nbuf)?,
            },
            devs: P::array(MAX_DEVICES, |_| Ok(None))?,
            parked: P::array(MAX_DEVICES, |_| Ok(None))?,
        };
        let lanes = Lanes::new(&table)?;
        let cache = Self {
            core: P::lock(LockClass::Cache, core)?,
            congestion: Congestion::new(lanes.len())?,
            lanes,
            block_size,
        };
        cache.core.lock().common.pool.set_capacity(nbuf);
        cache.set_nbuf(0..nbuf, nbuf);
        cache.fit_buckets(nbuf);
        Ok(cache)
    }

    /// The size of its buffers.
    pub fn block_size(&self) -> BlockSize {
        self.block_size
    }

    /// The number of its buffers, with those that [`Cache::reclaim`] has taken.
    pub fn nbuf(&self) -> u32 {
        self.core.lock().common.pool.capacity()
    }

    /// The number of its buffers without those.
    pub fn present(&self) -> u32 {
        self.core.lock().common.pool.nbuf()
    }

    /// Takes in a device's state, unless there are too many. What is left is freed by the caller,
    /// outside the lock.
    #[inline(never)]
    pub(super) fn attach(
        &self,
        dev: &mut Option<DevState<P>>,
        parked: &mut Option<Parked<P>>,
    ) -> Option<DevId> {
        let mut core = self.core.lock();
        let index = core.devs.iter().position(Option::is_none)?;
        core::mem::swap(core.parked.get_mut(index)?, parked);
        core::mem::swap(core.devs.get_mut(index)?, dev);
        core.count_devices();
        drop(core);
        self.make_reserves();
        Some(DevId(index as u8))
    }

    /// Takes a device's state out of the cache, to be freed outside the lock.
    pub(super) fn detach(&self, id: DevId) -> Option<(DevState<P>, Parked<P>)> {
        let (mut core, index) = (self.core.lock(), usize::from(id.0));
        let dev = core.devs.get_mut(index)?.take();
        let parked = core.parked.get_mut(index)?.take();
        core.count_devices();
        core.each_then_schedule(|_| ());
        dev.zip(parked)
    }

    /// Frees clean buffers until every device could have its reserve, or no more can be freed.
    pub(super) fn make_reserves(&self) {
        self.in_stretches(|core| {
            let mut more = false;
            core.each_then_schedule(|cache| {
                more = more || (0..STRETCH).all(|_| cache.yield_reserve());
            });
            more
        });
    }

    /// Repeats `step` while it returns `true`, letting go of the lock in between.
    pub(super) fn in_stretches(&self, mut step: impl FnMut(&mut Core<P>) -> bool) {
        while step(&mut self.core.lock()) {
            P::relax();
        }
    }
}
