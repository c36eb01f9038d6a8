// SPDX-License-Identifier: GPL-2.0

//! The file `buffers`: a listing for each reader.
//!
//! sysfs does not say when a file is closed. So a new reader takes the place of one that has
//! finished, or else of the one that has been silent for longest.

use kernel::{
    bindings, new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

use crate::{
    cache::{Listing, Record, MAX_LISTINGS},
    device::{platform::Kernel, Device},
    sys::{
        system::now_ns,
        user::stream::{Opener, Stream},
    },
};

struct Reader {
    opener: Opener,
    position: u64,
    read_ns: u64,
    /// `None` once it has been told of the end.
    listing: Option<Listing<Kernel>>,
    /// The record that a short read has begun.
    partial: [u8; Record::BYTES],
}

impl Reader {
    fn fill(&mut self, device: &Device, buffer: &mut [u8]) -> usize {
        let Some(listing) = &mut self.listing else {
            return 0;
        };
        let given = (self.position % Record::BYTES as u64) as usize;
        if given == 0 && buffer.len() >= Record::BYTES {
            return fill_whole(device, listing, buffer);
        }
        if given == 0 && fill_whole(device, listing, &mut self.partial) == 0 {
            return 0;
        }
        let pairs = buffer.iter_mut().zip(self.partial.iter().skip(given));
        pairs.map(|(to, from)| *to = *from).count()
    }
}

fn fill_whole(device: &Device, listing: &mut Listing<Kernel>, buffer: &mut [u8]) -> usize {
    let mut places = buffer.chunks_exact_mut(Record::BYTES);
    let room = places.len();
    device.cache.list(listing, room, |record| {
        if let Some(place) = places.next() {
            place.copy_from_slice(&record.to_bytes());
        }
    });
    (room - places.len()) * Record::BYTES
}

#[pin_data]
pub(super) struct Buffers {
    device: Arc<Device>,
    /// The index of each is its bookmark.
    #[pin]
    readers: Mutex<[Option<Reader>; MAX_LISTINGS]>,
}

impl Buffers {
    pub(super) fn new(device: Arc<Device>) -> Result<Arc<Self>> {
        let buffers = pin_init!(Self {
            device,
            readers <- new_mutex!([const { None }; MAX_LISTINGS]),
        });
        Arc::pin_init(buffers, GFP_KERNEL)
    }

    fn begin(&self, readers: &mut [Option<Reader>], opener: Opener) -> Result {
        let claim = |slot: &Option<Reader>| match slot {
            Some(reader) if reader.opener == opener => None,
            Some(reader) => Some((reader.listing.is_some(), reader.read_ns)),
            None => Some((false, 0)),
        };
        let weakest = readers
            .iter_mut()
            .enumerate()
            .min_by_key(|(_, slot)| claim(slot));
        let (bookmark, slot) = weakest.ok_or(EBUSY)?;
        *slot = Some(Reader {
            opener,
            position: 0,
            read_ns: 0,
            listing: Some(self.device.cache.listing(bookmark).map_err(|_| ENOMEM)?),
            partial: [0; Record::BYTES],
        });
        Ok(())
    }
}

impl Stream for Buffers {
    fn read(&self, opener: Opener, position: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut readers = self.readers.lock();
        if position == 0 {
            self.begin(&mut *readers, opener)?;
        }
        let is_its = |reader: &&mut Reader| (reader.opener, reader.position) == (opener, position);
        let reader = readers.iter_mut().flatten().find(is_its);
        let reader = reader.ok_or(Error::from_errno(-(bindings::ESTALE as i32)))?;

        let filled = reader.fill(&self.device, buffer);
        if filled == 0 {
            reader.listing = None;
        }
        (reader.position, reader.read_ns) = (position.saturating_add(filled as u64), now_ns());
        Ok(filled)
    }
}
