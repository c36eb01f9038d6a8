// SPDX-License-Identifier: GPL-2.0

//! Reading a device's files.

use core::fmt::Write;

use kernel::prelude::*;

use super::{DeviceAttrs, File};
use crate::{
    cache::{Health, LogState},
    options::{Direct, Name, Shown, Word},
    sys::user::sysfs::Page,
};

impl DeviceAttrs {
    pub(super) fn read(&self, file: File, page: &mut Page<'_>) -> Result {
        let cache = &self.device.cache;
        match file {
            File::Option(name) => self.read_option(name, page),
            File::State => page.put(match self.device.health() {
                Health::Clean => b"clean",
                Health::Dirty => b"dirty",
                Health::Failing => b"failing",
            }),
            File::LogState => page.put(match self.device.log().and(cache.log_state()) {
                None => b"none",
                Some(LogState::Closed) => b"closed",
                Some(LogState::Stranded) => b"stranded",
                Some(LogState::Open) if self.device.is_log_failing() => b"failing",
                Some(LogState::Open) => b"open",
            }),
            File::CachePresent => page.number(self.bytes_in(self.device.shared.cache.present())),
            File::Stat(stat) => page.number(cache.stat(stat)),
            File::Lookups => page.number(cache.curve().unwrap_or_default().lookups),
            File::Hits(index) => page.number(
                *cache
                    .curve()
                    .unwrap_or_default()
                    .hits
                    .get(index)
                    .ok_or(EINVAL)?,
            ),
            File::Flush | File::Drop | File::ResetStats | File::Warm => Err(EACCES),
        }
    }

    fn bytes_in(&self, buffers: u32) -> u64 {
        u64::from(buffers) * u64::from(self.device.shared.cache.block_size().bytes())
    }

    fn read_option(&self, name: Name, page: &mut Page<'_>) -> Result {
        let device = &*self.device;
        let (store, cache) = (&device.store, &device.shared.cache);
        let block_size = cache.block_size().bytes();
        match name {
            Name::Backing => store.backend().with_present_name(|name| page.put(name)),
            Name::Log => page.put(
                device
                    .log()
                    .map_or(b"none", |log| log.condition.path.to_bytes()),
            ),
            Name::Offset => page.number(store.offset),
            Name::Size => page.number(store.size()),
            Name::CacheSize => page.number(self.bytes_in(cache.nbuf())),
            Name::CacheMin => page.number(self.bytes_in(device.shared.elastic.floor())),
            Name::Nbuf => page.number(cache.nbuf()),
            Name::BlockSize => page.number(block_size),
            Name::SectorSize => page.number(store.sector_size),
            Name::Direct => page.put(
                if store.backend().is_direct() {
                    Direct::On
                } else {
                    Direct::Off
                }
                .word()
                .to_bytes(),
            ),
            Name::Readonly => page.number(store.readonly),
            Name::Partscan => page.number(device.partscan),
            Name::Advise => page.number(device.cache.curve().is_some()),
            Name::Share => self.read_share(page),
            Name::Id => page.number(device.id),
            _ => match (name.spec().setting.ok_or(EINVAL)?.get)(&device.cache.settings()) {
                Shown::Number(number) => page.number(number),
                Shown::Word(word) => page.put(word.to_bytes()),
            },
        }
    }

    fn read_share(&self, page: &mut Page<'_>) -> Result {
        let mut shares = [false; 1 << u8::BITS];
        self.registry.for_each_sharer(&self.device.shared, |other| {
            if let Some(shares) = shares.get_mut(usize::from(other.id)) {
                *shares = other.id != self.device.id;
            }
        });
        let others = shares.iter().enumerate().filter(|(_, &shares)| shares);
        for (index, (id, _)) in others.enumerate() {
            write!(page, "{}v6blk{id}", if index > 0 { " " } else { "" })?;
        }
        Ok(())
    }
}
