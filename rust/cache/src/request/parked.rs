// SPDX-License-Identifier: GPL-2.0

//! Where a device's requests are kept while they wait. One that runs belongs to its thread.

use super::{
    base::{heap::NoMemory, limits::SLOTS, ops::Outcome},
    bio::Locked,
    buffer::platform::Platform,
    parts::waiters::ReqId,
    Request,
};

enum Slot<P: Platform> {
    Empty,
    Waiting(Request<P>),
    /// The store has answered a request that its thread is still handing over.
    Answered(Outcome),
}

pub(crate) struct Parked<P: Platform>(P::Array<Slot<P>>);

impl<P: Platform> Parked<P> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        P::array(SLOTS.into(), |_| Ok(Slot::Empty)).map(Self)
    }

    #[inline]
    pub(crate) fn put(&mut self, cache: &mut Locked<'_, P>, request: Request<P>) {
        let id = request.id;
        if let Some(slot) = self.0.get_mut(usize::from(id.0)) {
            let early = match slot {
                Slot::Answered(outcome) => Some(*outcome),
                _ => None,
            };
            *slot = Slot::Waiting(request);
            early
                .into_iter()
                .for_each(|outcome| self.forwarded(cache, id, outcome));
        }
    }

    /// Gives a request the store's answer, now or when it is back.
    pub(crate) fn forwarded(&mut self, cache: &mut Locked<'_, P>, id: ReqId, outcome: Outcome) {
        match self.0.get_mut(usize::from(id.0)) {
            Some(Slot::Waiting(request)) => request.forwarded(cache, outcome),
            Some(slot) => *slot = Slot::Answered(outcome),
            None => (),
        }
    }

    pub(crate) fn get(&self, id: ReqId) -> Option<&Request<P>> {
        match self.0.get(usize::from(id.0))? {
            Slot::Waiting(request) => Some(request),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn take(&mut self, id: ReqId) -> Option<Request<P>> {
        match core::mem::replace(self.0.get_mut(usize::from(id.0))?, Slot::Empty) {
            Slot::Waiting(request) => Some(request),
            _ => None,
        }
    }
}
