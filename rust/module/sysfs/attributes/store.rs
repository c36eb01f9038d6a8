// SPDX-License-Identifier: GPL-2.0

//! Writing a device's files.

use kernel::prelude::*;

use super::{warm::warm, DeviceAttrs, File};
use crate::{
    admin::{failover::replace_store, growth::grow},
    cache::{Daemons, Health, Mode, Op},
    options::{value, Backing, Fault, Name, Scope, WarmLine, Word},
    refusal::{refuse, ErrnoText, Refusal},
};

/// Parses what was written to the file `name`.
fn parse<'a, T>(
    name: &CStr,
    text: &'a [u8],
    parser: impl Fn(&'a [u8]) -> Result<T, Fault>,
) -> Result<T, Refusal> {
    parser(text).map_err(|fault| fault.at(name.to_bytes(), Some(text)).into())
}

impl DeviceAttrs {
    pub(super) fn write(&self, file: File, text: &[u8]) -> Result<(), Refusal> {
        let device = &*self.device;
        match file {
            File::Option(name) => self.write_option(name, text),
            File::Flush => {
                parse(c"flush", text, value::trigger)?;
                self.write_back("flush", Op::Write)
            }
            File::Drop => {
                parse(c"drop", text, value::trigger)?;
                self.write_back("drop", Op::Drop)
            }
            File::ResetStats => {
                parse(c"reset_stats", text, value::trigger).map(|()| device.cache.reset_stats())
            }
            File::Warm => {
                warm(device, parse(c"warm", text, WarmLine::parse)?).map_err(Refusal::unlogged)
            }
            File::State | File::Stat(_) | File::Lookups | File::Hits(_) => Err(EACCES.into()),
        }
    }

    fn write_option(&self, name: Name, text: &[u8]) -> Result<(), Refusal> {
        let (cache, word) = (&self.device.cache, name.word());
        match name {
            Name::Backing => replace_store(
                &self.registry,
                self.device.id,
                parse(word, text, Backing::from_value)?,
            ),
            Name::Size => grow(
                &self.registry,
                self.device.id,
                parse(word, text, value::region_size)?,
            ),
            Name::Nbuf => self.resize(parse(word, text, value::nbuf)?),
            Name::CacheSize => {
                let block_size = self.device.shared.cache.block_size();
                self.resize(parse(word, text, |text| {
                    value::buffers_in(value::size(text)?, block_size)
                })?)
            }
            Name::Mode => self.set_mode(parse(word, text, Word::parse)?),
            Name::Advise => match parse(word, text, Word::parse)? {
                on if on == cache.curve().is_some() => Ok(()),
                on => Ok(cache.set_advising(on)?),
            },
            _ => self.write_setting(name, text),
        }
    }

    fn write_setting(&self, name: Name, text: &[u8]) -> Result<(), Refusal> {
        let (spec, device) = (name.spec(), &*self.device);
        let set = spec.setting.ok_or(EACCES)?.set;
        parse(spec.word, text, |text| {
            let mut parsed = Ok(());
            device
                .cache
                .configure(|settings| parsed = set(settings, text));
            parsed
        })?;
        if spec.scope == Scope::Bdflush {
            device.threads.wake_bdflush();
        }
        Ok(())
    }

    /// The mode changes before the drain, so that no delayed write can slip in behind it.
    fn set_mode(&self, mode: Mode) -> Result<(), Refusal> {
        let cache = &self.device.cache;
        let mut before = mode;
        cache.configure(|settings| before = core::mem::replace(&mut settings.mode, mode));
        if before != Mode::WriteBack || mode == before {
            return Ok(());
        }
        self.write_back("mode", Op::Write)
            .inspect_err(|_| cache.configure(|settings| settings.mode = before))
    }

    fn resize(&self, nbuf: u32) -> Result<(), Refusal> {
        let shared = &self.device.shared;
        let before = shared.cache.nbuf();
        shared.resize(nbuf, || {
            let mut failing = false;
            self.for_each_sharer(|device| failing |= device.cache.health() == Health::Failing);
            failing
        })?;
        self.for_each_sharer(|device| {
            // The curve is relative to the size. With no memory for a new one, none beats a wrong one.
            if nbuf != before
                && device.cache.curve().is_some()
                && device.cache.set_advising(true).is_err()
            {
                let _ = device.cache.set_advising(false);
            }
            device.threads.wake_bdflush();
        });
        Ok(())
    }

    /// Runs a flush or a drop that was asked for through `file`.
    fn write_back(&self, file: &str, op: Op) -> Result<(), Refusal> {
        let id = self.device.id;
        let result = self.registry.submit_and_wait(&self.device, op);
        result.map_err(|error| match error {
            EIO => refuse!(
                EIO,
                "{file}: v6blk{id} has data that cannot be written to its backing store"
            ),
            _ => refuse!(error, "{file}: {}", ErrnoText(error)),
        })
    }
}
