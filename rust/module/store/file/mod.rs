// SPDX-License-Identifier: GPL-2.0

//! A file as the store.
//!
//! `image` reads and changes it, `commit` sees each change to safety, `state` keeps what errors
//! have put in doubt, and `batch` gathers buffered changes for one thread.

mod batch;
mod commit;
mod image;
mod ranges;
mod state;

use kernel::prelude::*;

use self::{
    batch::{Batcher, BATCH},
    commit::Committer,
    image::{Change, Image},
};
use crate::{
    cache::Op,
    sys::{block::io::Io, fs::file::File},
};

/// How many direct writes a file is given at once. Each takes a thread, and memory for the
/// filesystem. When memory is short, dozens of them spin in reclaim and none finishes.
const DIRECT_WRITES: u32 = 8;

pub(super) struct FileStore {
    image: Image,
    committer: Pin<KBox<Committer>>,
    /// `None` for direct I/O, where each change has a thread.
    batcher: Option<Batcher>,
}

impl FileStore {
    /// `alignment` is what its direct I/O needs, if it was opened for that.
    pub(super) fn new(file: File, name: &CStr, alignment: Option<u32>) -> Result<Self> {
        Ok(Self {
            committer: Committer::new(&file, name)?,
            batcher: (!file.is_direct()).then(Batcher::new).transpose()?,
            image: Image::new(file, alignment)?,
        })
    }

    pub(super) fn file(&self) -> &File {
        &self.image.file
    }

    /// Whether `new` would only inherit what has gone wrong with this one.
    pub(super) fn taints(&self, new: &Self) -> bool {
        self.file().identity() == new.file().identity() && self.committer.needs_mount()
    }

    pub(super) fn doubt(&self) {
        self.committer.doubt();
    }

    pub(super) fn write_depth(&self) -> u32 {
        self.batcher
            .as_ref()
            .map_or(DIRECT_WRITES, |_| BATCH as u32)
    }

    pub(super) fn syncs_each_write(&self) -> bool {
        !state::reports_errors_in_time(self.file())
    }

    pub(super) fn start(&self, io: Io, at: u64) {
        match (&self.batcher, io.desc().op) {
            (None, _) | (_, None | Some(Op::Read)) => io.defer(),
            (Some(batcher), _) => batcher.add(io, at),
        }
    }

    /// Does what [`FileStore::start`] has deferred.
    pub(super) fn execute(&self, io: &mut Io, at: u64) -> Result {
        let commit = |batch: &mut [Option<Change<'_>>]| self.committer.commit(&self.image, batch);
        match (&self.batcher, io.desc().op) {
            (_, None) => self.committer.flush(self.file()),
            (_, Some(Op::Read)) => self.image.transfer(io, at),
            (Some(batcher), _) => batcher.lead(Change::new(io, at), commit),
            (None, _) => {
                let mut batch = [Some(Change::new(io, at))];
                commit(&mut batch);
                batch.iter().flatten().try_for_each(|change| change.result)
            }
        }
    }
}
