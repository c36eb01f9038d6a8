// SPDX-License-Identifier: GPL-2.0

//! `/sys/block/v6blkN/cache`: which files there are.

mod buffers;
mod show;
mod store;

use kernel::{
    prelude::*,
    static_lock_class,
    sync::{Arc, LockClassKey},
};

use self::buffers::Buffers;
use crate::{
    admin::{
        lifecycle::{Files, Frontend},
        registry::Registry,
    },
    cache::{Stat, CURVE_SIZES},
    device::Device,
    options::{Name, Scope},
    sys::user::{
        stream::StreamFile,
        sysfs::{Directory, Page, Parent, Permission, SysfsOps},
    },
};

#[derive(Clone, Copy)]
enum File {
    Option(Name),
    State,
    LogState,
    CachePresent,
    Flush,
    Drop,
    ResetStats,
    Warm,
    Stat(Stat),
    Lookups,
    /// The hits at the size with this index.
    Hits(usize),
}

const ACTIONS: [(&CStr, Permission, File); 7] = [
    (c"cache_present", Permission::Read, File::CachePresent),
    (c"state", Permission::Read, File::State),
    (c"log_state", Permission::Read, File::LogState),
    (c"flush", Permission::Write, File::Flush),
    (c"drop", Permission::Write, File::Drop),
    (c"reset_stats", Permission::Write, File::ResetStats),
    (c"warm", Permission::Write, File::Warm),
];

const HITS: [&CStr; CURVE_SIZES.len()] = [
    c"hits_125",
    c"hits_175",
    c"hits_250",
    c"hits_350",
    c"hits_500",
    c"hits_700",
    c"hits_1000",
    c"hits_1400",
    c"hits_2000",
    c"hits_2800",
    c"hits_4000",
    c"hits_5600",
    c"hits_8000",
];

/// The files of the options that have one of these scopes.
fn option_files(scopes: &[Scope]) -> impl Iterator<Item = (&'static CStr, Permission, File)> + '_ {
    Name::ALL.iter().filter_map(|&name| {
        let scope = name.spec().scope;
        let permission = match scope {
            Scope::Live | Scope::Bdflush => Permission::ReadWrite,
            _ => Permission::Read,
        };
        scopes
            .contains(&scope)
            .then_some((name.word(), permission, File::Option(name)))
    })
}

/// What the files are about.
struct DeviceAttrs {
    device: Arc<Device>,
    registry: Arc<Registry>,
}

impl SysfsOps for DeviceAttrs {
    type File = File;

    fn lock_class() -> Pin<&'static LockClassKey> {
        static_lock_class!()
    }

    fn show(&self, file: File, page: &mut Page<'_>) -> Result {
        self.read(file, page)
    }

    fn store(&self, file: File, text: &[u8]) -> Result {
        self.write(file, text)
            .map_err(|refusal| self.registry.record_refusal(refusal))
    }
}

/// A device's directories. They exist until this is dropped.
struct Attributes {
    _inner: [Directory<DeviceAttrs>; 3],
    _buffers: StreamFile<Buffers>,
    _cache: Directory<DeviceAttrs>,
}

impl Attributes {
    fn new(disk: Parent<'_>, registry: Arc<Registry>, device: Arc<Device>) -> Result<Self> {
        let attrs = Arc::new(DeviceAttrs { device, registry }, GFP_KERNEL)?;
        let options = option_files(&[Scope::Fixed, Scope::Live, Scope::AddOnly]);
        let tunables = option_files(&[Scope::Bdflush]);
        let stats = Stat::ALL
            .iter()
            .map(|&(name, stat)| (name, Permission::Read, File::Stat(stat)));
        let hits = HITS
            .iter()
            .enumerate()
            .map(|(index, &name)| (name, Permission::Read, File::Hits(index)));
        let curve = Iterator::chain(hits, [(c"lookups", Permission::Read, File::Lookups)]);

        let cache = Directory::new(
            disk,
            c"cache",
            attrs.clone(),
            Iterator::chain(options, ACTIONS),
        )?;
        let buffers = Buffers::new(attrs.device.clone())?;
        let buffers = StreamFile::new(cache.as_parent(), c"buffers", buffers)?;
        let inner = [
            Directory::new(cache.as_parent(), c"bdflush", attrs.clone(), tunables)?,
            Directory::new(cache.as_parent(), c"stats", attrs.clone(), stats)?,
            Directory::new(cache.as_parent(), c"curve", attrs, curve)?,
        ];
        Ok(Self {
            _inner: inner,
            _buffers: buffers,
            _cache: cache,
        })
    }
}

/// Gives each device its directories.
pub(crate) struct Sysfs;

impl Frontend for Sysfs {
    fn publish(
        &self,
        disk: Parent<'_>,
        registry: Arc<Registry>,
        device: Arc<Device>,
    ) -> Result<Files> {
        Ok(KBox::new(
            Attributes::new(disk, registry, device)?,
            GFP_KERNEL,
        )?)
    }
}
