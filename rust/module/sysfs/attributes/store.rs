// SPDX-License-Identifier: GPL-2.0

//! Writing a device's files.

use kernel::prelude::*;

use super::{DeviceAttrs, File};
use crate::{
    admin::{failover::replace_store, growth::grow, warm::warm},
    cache::{Daemons, Op},
    options::{value, Backing, Detach, Fault, Name, Scope, WarmLine, Word},
    refusal::Refusal,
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
                self.registry.write_back(&self.device, "flush", Op::Write)
            }
            File::Drop => {
                parse(c"drop", text, value::trigger)?;
                self.registry.write_back(&self.device, "drop", Op::Drop)
            }
            File::ResetStats => {
                parse(c"reset_stats", text, value::trigger).map(|()| device.cache.reset_stats())
            }
            File::Warm => {
                warm(device, parse(c"warm", text, WarmLine::parse)?).map_err(Refusal::unlogged)
            }
            File::State
            | File::LogState
            | File::CachePresent
            | File::Stat(_)
            | File::Lookups
            | File::Hits(_) => Err(EACCES.into()),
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
            Name::Log => {
                let how = parse(word, text, Detach::parse)?;
                self.registry.clone().detach_log(self.device.id, how)
            }
            Name::CommitMs => self
                .registry
                .set_commit_ms(&self.device, parse(word, text, value::age)?),
            Name::Size => grow(
                &self.registry,
                self.device.id,
                parse(word, text, value::region_size)?,
            ),
            Name::Nbuf => self
                .registry
                .resize(&self.device, parse(word, text, value::nbuf)?),
            Name::CacheSize => {
                let block_size = self.device.shared.cache.block_size();
                self.registry.resize(
                    &self.device,
                    parse(word, text, |text| {
                        value::buffers_in(value::size(text)?, block_size)
                    })?,
                )
            }
            Name::CacheMin => {
                let shared = &self.device.shared;
                let (block_size, nbuf) = (shared.cache.block_size(), shared.cache.nbuf());
                shared.set_min(parse(word, text, |text| {
                    value::cache_min(text, block_size, nbuf)
                })?)
            }
            Name::Mode => self
                .registry
                .set_mode(&self.device, parse(word, text, Word::parse)?),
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
}
