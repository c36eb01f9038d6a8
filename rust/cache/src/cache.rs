// SPDX-License-Identifier: GPL-2.0

//! A cache: its buffers, its lock, and the devices that share them.

use super::{
    ghosts::Ghosts,
    hit::Lanes,
    list::List,
    member::{Locked, Member},
    table::Table,
    units::{BufId, Seat},
    BlockSize, Lock, LockClass, NoMemory, Platform,
};

/// The smallest `nbuf`.
pub const MIN_BUFFERS: u32 = 4;
/// The largest `nbuf`.
pub const MAX_BUFFERS: u32 = 1 << 28;
/// How many devices can share a cache.
pub const MAX_DEVICES: usize = 16;

/// The most buffers that any loop handles before it lets go of the lock.
pub(super) const STRETCH: u32 = 256;

/// What belongs to no device in particular.
pub(super) struct Pool<P: Platform> {
    /// Buffers from this index up are leaving, or have left.
    pub(super) nbuf: u32,
    /// How many buffers are not retired. More than `nbuf` during a shrink.
    pub(super) enlisted: u32,
    /// The unassigned buffers.
    pub(super) free: List,
    pub(super) devices: u32,
    pub(super) ghosts: Ghosts<P>,
}

impl<P: Platform> Pool<P> {
    /// A device's fair share of the buffers.
    pub(super) fn share(&self) -> u32 {
        (self.nbuf / self.devices.max(1)).max(1)
    }
}

/// All that the cache's lock guards.
pub(super) struct Core<P: Platform> {
    pub(super) table: P::Shared<Table<P>>,
    pub(super) pool: Pool<P>,
    pub(super) seats: P::Array<Option<Member<P>>>,
}

// Nothing here is ever pinned, whatever the platform's types are.
impl<P: Platform> Unpin for Core<P> {}

impl<P: Platform> Core<P> {
    /// Runs an operation for the device in `seat`, if there is one.
    pub(super) fn with<R>(
        &mut self,
        seat: Seat,
        operation: impl FnOnce(&mut Locked<'_, P>) -> R,
    ) -> Option<R> {
        let (before, rest) = self.seats.split_at_mut_checked(seat.0.into())?;
        let (dev, after) = rest.split_first_mut()?;
        let mut locked = Locked {
            table: &self.table,
            pool: &mut self.pool,
            dev: dev.as_mut()?,
            others: [before, after],
        };
        let result = operation(&mut locked);
        locked.conclude();
        Some(result)
    }

    /// Runs an operation for each device.
    pub(super) fn with_each(&mut self, mut operation: impl FnMut(&mut Locked<'_, P>)) {
        for seat in 0..MAX_DEVICES {
            self.with(Seat(seat as u8), &mut operation);
        }
    }

    /// Settles a buffer for whichever device it belongs to by now.
    pub(super) fn settle(&mut self, id: BufId) {
        if let Some(seat) = self.table.get(id).map(|buf| buf.key().seat()) {
            self.with(seat, |cache| cache.buf(id.0).map(|buf| cache.settle(buf)));
        }
    }
}

/// A buffer cache.
pub struct Cache<P: Platform> {
    pub(super) core: P::Lock<Core<P>>,
    pub(super) lanes: Lanes<P>,
    block_size: BlockSize,
}

impl<P: Platform> Cache<P> {
    /// Allocates `nbuf` buffers, all unassigned. `nbuf` is held to the limits.
    pub fn binit(block_size: BlockSize, nbuf: u32) -> Result<Self, NoMemory> {
        let nbuf = nbuf.clamp(MIN_BUFFERS, MAX_BUFFERS);
        let table = P::share(Table::new(block_size, nbuf, None)?)?;
        let core = Core {
            table: table.clone(),
            pool: Pool {
                nbuf,
                enlisted: 0,
                free: List::default(),
                devices: 0,
                ghosts: Ghosts::new(nbuf)?,
            },
            seats: P::array(MAX_DEVICES, |_| Ok(None))?,
        };
        let cache = Self {
            core: P::lock(LockClass::Cache, core)?,
            lanes: Lanes::new(&table)?,
            block_size,
        };
        cache.set_nbuf(0..nbuf, nbuf);
        cache.fit_buckets(nbuf);
        Ok(cache)
    }

    /// The size of its buffers.
    pub fn block_size(&self) -> BlockSize {
        self.block_size
    }

    /// The number of its buffers.
    pub fn nbuf(&self) -> u32 {
        self.core.lock().pool.nbuf
    }

    /// Gives a device a seat, unless all are taken.
    pub(super) fn seat(&self, member: &mut Option<Member<P>>) -> Option<Seat> {
        let mut core = self.core.lock();
        let (index, place) = core.seats.iter_mut().enumerate().find(|s| s.1.is_none())?;
        let seat = Seat(index as u8);
        member.as_mut()?.seat = seat;
        core::mem::swap(place, member);
        core.pool.devices += 1;
        drop(core);
        self.make_reserves();
        Some(seat)
    }

    /// Takes a device's state out of the cache, to be freed outside the lock.
    pub(super) fn unseat(&self, seat: Seat) -> Option<Member<P>> {
        let mut core = self.core.lock();
        let member = core.seats.get_mut(usize::from(seat.0))?.take()?;
        core.pool.devices = core.pool.devices.saturating_sub(1);
        core.with_each(|_| ());
        Some(member)
    }

    /// Frees clean buffers until every device could have its reserve, or no more can be freed.
    pub(super) fn make_reserves(&self) {
        self.in_stretches(|core| {
            let mut more = false;
            core.with_each(|cache| more = more || (0..STRETCH).all(|_| cache.yield_reserve()));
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
