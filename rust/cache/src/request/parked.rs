// SPDX-License-Identifier: GPL-2.0

//! Where a device's requests are kept while they wait. One that runs belongs to its thread.

use super::{
    base::{heap::NoMemory, limits::SLOTS},
    buffer::platform::Platform,
    parts::waiters::ReqId,
    Request,
};

pub(crate) struct Parked<P: Platform>(P::Array<Option<Request<P>>>);

impl<P: Platform> Parked<P> {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        P::array(SLOTS.into(), |_| Ok(None)).map(Self)
    }

    pub(crate) fn put(&mut self, request: Request<P>) {
        if let Some(slot) = self.0.get_mut(usize::from(request.id.0)) {
            *slot = Some(request);
        }
    }

    pub(crate) fn get(&mut self, id: ReqId) -> Option<&mut Request<P>> {
        self.0.get_mut(usize::from(id.0))?.as_mut()
    }

    pub(crate) fn take(&mut self, id: ReqId) -> Option<Request<P>> {
        self.0.get_mut(usize::from(id.0))?.take()
    }
}
