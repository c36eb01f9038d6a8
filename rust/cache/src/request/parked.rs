// SPDX-License-Identifier: GPL-2.0

//! Where a device's requests are kept. One that runs belongs to the thread that has its bio.

use super::{
    base::{heap::NoMemory, limits::SLOTS, ops::Outcome},
    bio::Locked,
    buffer::platform::Platform,
    parts::waiters::ReqId,
    Request,
};

struct Slot<P: Platform> {
    request: Option<Request<P>>,
    /// It is here while the request waits.
    bio: Option<P::Bio>,
    /// The store has answered a request that its thread is still handing over.
    answered: Option<Outcome>,
}

pub(crate) struct Parked<P: Platform>(P::Array<Slot<P>>);

impl<P: Platform> Parked<P> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        let slot = |_| {
            Ok(Slot {
                request: None,
                bio: None,
                answered: None,
            })
        };
        P::array(SLOTS.into(), slot).map(Self)
    }

    #[inline(always)]
    fn slot(&mut self, id: ReqId) -> Option<&mut Slot<P>> {
        self.0.get_mut(usize::from(id.0))
    }

    /// Makes the request for a bio that has been admitted. `start` is its first sector, from before
    /// the hit path had it.
    #[inline(never)]
    pub(crate) fn begin(&mut self, cache: &mut Locked<'_, P>, id: ReqId, bio: &P::Bio, start: u64) {
        if let Some(slot) = self.slot(id) {
            slot.request = Some(Request::new(cache, id, bio, start));
        }
    }

    #[inline(always)]
    pub(crate) fn request(&mut self, id: ReqId) -> Option<&mut Request<P>> {
        self.slot(id)?.request.as_mut()
    }

    /// That of a request that waits.
    pub(crate) fn bio(&mut self, id: ReqId) -> Option<&P::Bio> {
        self.slot(id)?.bio.as_ref()
    }

    /// Parks a request, by taking its bio.
    #[inline(always)]
    pub(crate) fn put(&mut self, cache: &mut Locked<'_, P>, id: ReqId, bio: Option<P::Bio>) {
        if let Some(slot) = self.slot(id) {
            slot.bio = bio;
            if let Some(outcome) = slot.answered.take() {
                self.forwarded(cache, id, outcome);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn take(&mut self, id: ReqId) -> Option<P::Bio> {
        self.slot(id)?.bio.take()
    }

    /// Gives a request the store's answer, now or when it is back.
    pub(crate) fn forwarded(&mut self, cache: &mut Locked<'_, P>, id: ReqId, outcome: Outcome) {
        if let Some(slot) = self.slot(id) {
            match (&mut slot.request, &mut slot.bio) {
                (Some(request), Some(bio)) => request.forwarded(cache, bio, outcome),
                _ => slot.answered = Some(outcome),
            }
        }
    }
}
