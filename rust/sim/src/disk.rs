// SPDX-License-Identifier: GPL-2.0

//! A disk with a volatile cache, which finishes requests when and how it is told to.

use std::sync::{
    atomic::{AtomicU32, Ordering::Relaxed},
    Arc, Mutex,
};

use v6blk_cache::*;

use super::host::{Host, Memory, Receipt, Request};

enum Data {
    Buffers(Vec<(Memory, usize, usize)>),
    /// These sectors of a request's own.
    Request(Arc<Receipt>, std::ops::Range<usize>),
    None,
}

impl Data {
    fn sectors(&self) -> Vec<&AtomicU32> {
        match self {
            Self::Buffers(all) => all
                .iter()
                .flat_map(|(m, at, len)| m.sectors(*at, *len))
                .collect(),
            Self::Request(receipt, part) => receipt.data[part.clone()].iter().collect(),
            Self::None => vec![],
        }
    }

    fn values(&self) -> Vec<u32> {
        self.sectors()
            .iter()
            .map(|sector| sector.load(Relaxed))
            .collect()
    }
}

#[derive(Clone, Copy, Default)]
struct How {
    eager: bool,
    fua: bool,
}

struct Pending {
    tag: Tag,
    /// `None` for a flush.
    op: Option<Op>,
    extent: Extent,
    how: How,
    data: Data,
    /// What there was when it began: in memory for a write, and else on the disk.
    at_start: Vec<u32>,
}

#[derive(Default)]
pub struct State {
    pub current: Vec<u32>,
    /// What a power cut would leave, at worst.
    pub durable: Vec<u32>,
    /// Everything that it was asked to do.
    pub log: Vec<(Option<Op>, Extent)>,
    /// Who paid for each read and write of buffers.
    pub charges: Vec<(Op, Extent, Payer)>,
    /// Only the worker may ask anything of it.
    pub sleeps: bool,
    pub takes_fua: bool,
    pub answers_in_thread: bool,
    pending: Vec<Pending>,
}

pub struct Disk(Mutex<State>);

fn span(extent: Extent) -> std::ops::Range<usize> {
    extent.start as usize..extent.end as usize
}

impl Disk {
    pub fn new(sectors: u64) -> Self {
        let zeroes = vec![0; sectors as usize];
        Self(Mutex::new(State {
            current: zeroes.clone(),
            durable: zeroes,
            ..State::default()
        }))
    }

    pub fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn pending(&self) -> usize {
        self.state().pending.len()
    }

    /// What a power cut may leave: each sector as it was flushed, as it is, or as it is being written.
    pub fn after_power_cut(&self, rng: &mut fastrand::Rng) -> Vec<u32> {
        let (state, kept) = (self.state(), rng.u8(..=4));
        let either = |(&durable, &current)| if rng.u8(..4) < kept { current } else { durable };
        let mut image: Vec<u32> = state
            .durable
            .iter()
            .zip(&state.current)
            .map(either)
            .collect();
        for pending in state
            .pending
            .iter()
            .filter(|pending| !matches!(pending.op, None | Some(Op::Read)))
        {
            for (sector, &value) in span(pending.extent)
                .zip(&pending.at_start)
                .filter(|_| rng.bool())
            {
                image[sector] = if pending.op == Some(Op::Write) {
                    value
                } else {
                    0
                };
            }
        }
        image
    }

    fn begin(&self, tag: Tag, op: Option<Op>, extent: Extent, how: How, data: Data) {
        let mut state = self.state();
        assert!(
            state.pending.iter().all(|other| other.tag != tag),
            "a tag is in use twice"
        );
        let at_start = match op {
            Some(Op::Write) => data.values(),
            Some(_) => state.current[span(extent)].to_vec(),
            None => state.current.clone(),
        };
        state.log.push((op, extent));
        state.pending.push(Pending {
            tag,
            op,
            extent,
            how,
            data,
            at_start,
        });
    }

    /// Forgets the pending request with this index, if it is eager. A striped disk may have done
    /// part of it by then.
    pub fn refuse(&self, index: usize) -> Option<Tag> {
        let eager = self.state().pending[index].how.eager;
        eager.then(|| self.finish(index, |_| true).0)
    }

    /// Ends the pending request with this index. One that `fails` gets halfway.
    pub fn finish(&self, index: usize, fails: impl Fn(Extent) -> bool) -> (Tag, Outcome) {
        let mut state = self.state();
        let Pending {
            tag,
            op,
            extent,
            data,
            at_start,
            how,
        } = state.pending.remove(index);
        let failed = fails(extent);
        let reached = span(extent).take(if failed {
            at_start.len() / 2
        } else {
            usize::MAX
        });
        match op {
            None if failed => (),
            None => state.durable = at_start,
            Some(Op::Read) => {
                assert_eq!(data.sectors().len(), at_start.len());
                for (sector, value) in data.sectors().into_iter().zip(at_start) {
                    sector.store(if failed { u32::MAX } else { value }, Relaxed);
                }
            }
            Some(Op::Write) => {
                assert_eq!(
                    data.values(),
                    at_start,
                    "data changed while it was being written"
                );
                assert_eq!(at_start.len() as u64, extent.sectors());
                reached
                    .zip(at_start)
                    .for_each(|(sector, value)| state.current[sector] = value);
            }
            Some(_) => reached.for_each(|sector| state.current[sector] = 0),
        }
        if how.fua && !failed {
            // A flush that began before must not undo it.
            let State {
                current,
                durable,
                pending,
                ..
            } = &mut *state;
            let flushes = pending.iter_mut().filter(|other| other.op.is_none());
            for image in flushes.map(|flush| &mut flush.at_start).chain([durable]) {
                image[span(extent)].copy_from_slice(&current[span(extent)]);
            }
        }
        (tag, if failed { Err(Errno::IO) } else { Ok(()) })
    }
}

impl Store<Host> for Disk {
    fn takes_eager(&self) -> bool {
        !self.state().sleeps
    }

    fn transfer(&self, tag: Tag, transfer: &Transfer<Host>) {
        let (mut segments, mut pages) = (Vec::new(), 0);
        let Ok(()) = transfer.try_segments(|segment| {
            let (memory, at, len) = match segment {
                Segment::Buffer(memory, at, len) => (memory.clone(), at, len),
                Segment::Gap(len) => (Memory::new(len).unwrap(), 0, len),
            };
            pages += (at % 4096 + len).div_ceil(4096) as u32;
            memory.note_use(at, len, !transfer.is_write());
            segments.push((memory, at, len));
            Ok::<_, std::convert::Infallible>(())
        });
        assert!(pages <= transfer.pages() && transfer.pages() <= MAX_CLUSTER);
        let op = if transfer.is_write() {
            Op::Write
        } else {
            Op::Read
        };
        let charge = (op, transfer.extent(), transfer.payer());
        self.state().charges.push(charge);
        self.begin(
            tag,
            Some(op),
            transfer.extent(),
            How {
                eager: transfer.is_eager(),
                fua: transfer.is_fua(),
            },
            Data::Buffers(segments),
        );
    }

    fn forward(&self, tag: Tag, bio: &Request, extent: Extent) {
        assert_eq!(extent.start, bio.extent().start);
        let how = How {
            eager: tag.is_eager(),
            fua: bio.flags().fua && self.state().takes_fua,
        };
        let part = bio.done()..bio.done() + extent.sectors() as usize;
        self.begin(
            tag,
            Some(bio.op()),
            extent,
            how,
            Data::Request(bio.receipt.clone(), part),
        );
    }

    fn flush(&self, tag: Tag, eager: bool) {
        self.begin(
            tag,
            None,
            Extent::default(),
            How { eager, fua: false },
            Data::None,
        );
    }
}
