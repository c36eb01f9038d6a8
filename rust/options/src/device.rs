// SPDX-License-Identifier: GPL-2.0

//! The options that describe one device.

use super::{
    cache::{BlockSize, Settings},
    line, value, Fault, Name, Refusal, Scope, Value, Word,
};

const DEFAULT_CACHE_BYTES: u64 = 32 << 20;
const DEFAULT_RAM_SIZE: u64 = 256 << 20;
const SHARED: &str = "contradicts share, which uses the other device's cache as it is";

/// What holds the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing<'a> {
    /// Sparse memory.
    Ram,
    /// A file or a block device. The path has no NUL.
    Path(&'a [u8]),
}

/// Whether a backing file is opened for direct I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direct {
    /// If it can be.
    Auto,
    /// Or not at all.
    On,
    /// No.
    Off,
}

/// Where the device's cache comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheSize {
    /// A new one of this many buffers.
    Buffers(u32),
    /// That of this device.
    Share(u8),
}

/// Where options were typed. Each place has options of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    /// Module parameters.
    Module,
    /// `/sys/kernel/v6blk/add`.
    Add,
}

/// Options that are valid and agree with each other. Those that are `None` depend on the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)] // Each is the option of the same name in docs/reference.md.
pub struct Options<'a> {
    pub backing: Backing<'a>,
    pub offset: u64,
    pub size: Option<u64>,
    /// `cache_size`, `nbuf` or `share`.
    pub cache: CacheSize,
    /// In buffers. `None` keeps the size fixed.
    pub cache_min: Option<u32>,
    pub block_size: Option<BlockSize>,
    pub sector_size: Option<u32>,
    /// Every option that has a [`Setting`](super::Setting).
    pub settings: Settings,
    pub log: Option<&'a [u8]>,
    pub direct: Direct,
    pub readonly: bool,
    pub partscan: bool,
    pub advise: bool,
    pub id: Option<u8>,
    /// `nr_devices` is not 0.
    pub wanted: bool,
}

/// The text of each option that was given.
struct Given<'a>([Option<&'a [u8]>; Name::ALL.len()]);

impl<'a> Given<'a> {
    fn text(&self, name: Name) -> Option<&'a [u8]> {
        self.0.get(name as usize).copied().flatten()
    }

    fn refuse(&self, name: Name, fault: Fault) -> Refusal<'a> {
        fault.at(name.word().to_bytes(), self.text(name))
    }

    fn add(&mut self, (typed, value): line::Pair<'a>, source: Source) -> Result<(), Refusal<'a>> {
        let refuse = |reason| Err(Fault::invalid(reason).at(typed, value));
        let name = Name::parse(typed).map_err(|fault| fault.at(typed, value))?;
        let text = match (name.spec().scope, source, value) {
            (Scope::AddOnly, Source::Module, _) => return refuse("only for /sys/kernel/v6blk/add"),
            (Scope::ModuleOnly, Source::Add, _) => return refuse("only a module parameter"),
            (_, _, None) if matches!(name.spec().value, Value::Switch) => b"1",
            (_, _, None | Some([])) => return refuse("needs a value"),
            (_, _, Some(text)) => text,
        };
        match self.0.get_mut(name as usize) {
            Some(entry @ None) => *entry = Some(text),
            _ => return refuse("repeated; give it once"),
        }
        Ok(())
    }

    fn get<T>(
        &self,
        name: Name,
        parse: impl Fn(&'a [u8]) -> Result<T, Fault>,
    ) -> Result<Option<T>, Refusal<'a>> {
        self.text(name)
            .map(parse)
            .transpose()
            .map_err(|fault| self.refuse(name, fault))
    }

    fn forbid(&self, condition: bool, name: Name, reason: &'static str) -> Result<(), Refusal<'a>> {
        match condition {
            true => Err(self.refuse(name, Fault::invalid(reason))),
            false => Ok(()),
        }
    }

    fn cache(&self, block_size: BlockSize) -> Result<CacheSize, Refusal<'a>> {
        let in_bytes = |text| value::buffers_in(value::size(text)?, block_size);
        let share = self.get(Name::Share, value::device)?;
        let nbuf = self.get(Name::Nbuf, value::nbuf)?;
        let cache_size = self.get(Name::CacheSize, in_bytes)?;

        self.forbid(share.is_some() && nbuf.is_some(), Name::Nbuf, SHARED)?;
        self.forbid(
            share.is_some() && cache_size.is_some(),
            Name::CacheSize,
            SHARED,
        )?;
        let both = nbuf.is_some() && cache_size.is_some();
        self.forbid(
            both,
            Name::Nbuf,
            "contradicts cache_size; give one of the two",
        )?;

        let default = value::buffers_in(DEFAULT_CACHE_BYTES, block_size);
        let default = default.map_err(|fault| self.refuse(Name::CacheSize, fault))?;
        let own = CacheSize::Buffers(nbuf.or(cache_size).unwrap_or(default));
        Ok(share.map_or(own, CacheSize::Share))
    }

    fn cache_min(&self, cache: CacheSize, size: BlockSize) -> Result<Option<u32>, Refusal<'a>> {
        let parse = |text| match cache {
            CacheSize::Buffers(nbuf) => value::cache_min(text, size, nbuf),
            CacheSize::Share(_) => Err(Fault::invalid(SHARED)),
        };
        Ok(self.get(Name::CacheMin, parse)?.flatten())
    }

    fn settings(&self) -> Result<Settings, Refusal<'a>> {
        let mut settings = Settings::default();
        for &name in Name::ALL {
            if let (Some(setting), Some(text)) = (name.spec().setting, self.text(name)) {
                (setting.set)(&mut settings, text).map_err(|fault| self.refuse(name, fault))?;
            }
        }
        Ok(settings)
    }

    fn check_log(&self, options: &Options<'a>) -> Result<(), Refusal<'a>> {
        if options.log.is_none() {
            let reason = "needs a log, which keeps the store consistent; give log=PATH";
            return self.forbid(options.settings.commit_ms > 0, Name::CommitMs, reason);
        }
        let in_ram = options.backing == Backing::Ram;
        self.forbid(
            in_ram,
            Name::Log,
            "contradicts backing=ram, which keeps nothing",
        )?;
        let reason = "contradicts readonly; `v6blkctl recover` replays a log without a device";
        self.forbid(options.readonly, Name::Log, reason)
    }

    fn options(&self) -> Result<Options<'a>, Refusal<'a>> {
        let block_size = self.get(Name::BlockSize, value::block_size)?;
        let backing = self.get(Name::Backing, backing)?.unwrap_or(Backing::Ram);
        let default_size = (backing == Backing::Ram).then_some(DEFAULT_RAM_SIZE);
        let buffer_size = block_size.unwrap_or(BlockSize::DEFAULT);
        let cache = self.cache(buffer_size)?;
        let options = Options {
            backing,
            offset: self.get(Name::Offset, value::size)?.unwrap_or(0),
            size: self
                .get(Name::Size, value::region_size)?
                .unwrap_or(default_size),
            cache,
            cache_min: self.cache_min(cache, buffer_size)?,
            block_size,
            sector_size: self.get(Name::SectorSize, value::sector_size)?,
            settings: self.settings()?,
            log: self.get(Name::Log, log)?.flatten(),
            direct: self.get(Name::Direct, Word::parse)?.unwrap_or(Direct::Auto),
            readonly: self.get(Name::Readonly, Word::parse)?.unwrap_or(false),
            partscan: self.get(Name::Partscan, Word::parse)?.unwrap_or(true),
            advise: self.get(Name::Advise, Word::parse)?.unwrap_or(false),
            id: self.get(Name::Id, value::device)?,
            wanted: self
                .get(Name::NrDevices, value::nr_devices)?
                .unwrap_or(true),
        };

        self.forbid(options.size == Some(0), Name::Size, "must not be zero")?;
        let ram_offset = options.backing == Backing::Ram && options.offset > 0;
        self.forbid(
            ram_offset,
            Name::Offset,
            "contradicts backing=ram, which has no region",
        )?;
        self.check_log(&options)?;
        for &name in Name::ALL {
            let in_vain = !options.wanted && name != Name::NrDevices && self.text(name).is_some();
            self.forbid(
                in_vain,
                name,
                "contradicts nr_devices=0, which creates no device",
            )?;
        }
        Ok(options)
    }
}

fn backing(text: &[u8]) -> Result<Backing<'_>, Fault> {
    if text.eq_ignore_ascii_case(b"ram") {
        return Ok(Backing::Ram);
    }
    path(text).map(Backing::Path)
}

fn log(text: &[u8]) -> Result<Option<&[u8]>, Fault> {
    if text.eq_ignore_ascii_case(b"none") {
        return Ok(None);
    }
    path(text).map(Some)
}

fn path(text: &[u8]) -> Result<&[u8], Fault> {
    if text.iter().any(|c| b"\0\"".contains(c)) {
        return Err(Fault::invalid(
            "a path cannot contain a double quote or a NUL",
        ));
    }
    Ok(text)
}

impl<'a> Backing<'a> {
    /// Reads what was written to the file `backing`, with or without quotes.
    pub fn from_value(text: &'a [u8]) -> Result<Self, Fault> {
        let text = line::clean(text).map_err(|refusal| refusal.fault)?;
        match text {
            [] | [b'"', b'"'] => Err(Fault::invalid("needs a value")),
            [b'"', inside @ .., b'"'] => backing(inside),
            _ => backing(text),
        }
    }
}

impl<'a> Options<'a> {
    /// Reads a line written to `add`.
    pub fn from_line(line: &'a [u8]) -> Result<Self, Refusal<'a>> {
        let mut given = Given([None; Name::ALL.len()]);
        let mut rest = line::clean(line)?;
        while !rest.is_empty() {
            let (pair, after) = line::next_pair(rest)?;
            given.add(pair, Source::Add)?;
            rest = after.trim_ascii();
        }
        given.options()
    }

    /// Reads module parameters, which the kernel has split already.
    pub fn from_parameters(
        pairs: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Result<Self, Refusal<'a>> {
        let mut given = Given([None; Name::ALL.len()]);
        for pair in pairs {
            given.add(pair, Source::Module)?;
        }
        given.options()
    }
}
