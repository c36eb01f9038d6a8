// SPDX-License-Identifier: GPL-2.0

//! `/sys/kernel/v6blk`.

use kernel::{
    prelude::*,
    static_lock_class,
    sync::{Arc, LockClassKey},
};

use crate::{
    admin::registry::Registry,
    options::{Options, Removal},
    refusal::{require_admin, Refusal},
    sys::user::sysfs::{Directory, Page, Parent, Permission, SysfsOps},
};

#[derive(Clone, Copy)]
pub(crate) enum File {
    Add,
    Remove,
    Error,
}

pub(crate) struct Control(Arc<Registry>);

impl Control {
    pub(crate) fn directory(registry: Arc<Registry>) -> Result<Directory<Self>> {
        let files = [
            (c"add", Permission::Write, File::Add),
            (c"remove", Permission::Write, File::Remove),
            (c"error", Permission::RootRead, File::Error),
        ];
        let control = Arc::new(Self(registry), GFP_KERNEL)?;
        Directory::new(Parent::kernel(), c"v6blk", control, files.into_iter())
    }

    fn execute(&self, file: File, text: &[u8]) -> Result<(), Refusal> {
        match file {
            File::Add => {
                require_admin("add")?;
                self.0.clone().add(&Options::from_line(text)?)
            }
            File::Remove => {
                require_admin("remove")?;
                self.0.clone().remove(Removal::parse(text)?)
            }
            File::Error => Err(EACCES.into()),
        }
    }
}

impl SysfsOps for Control {
    type File = File;

    fn lock_class() -> Pin<&'static LockClassKey> {
        static_lock_class!()
    }

    /// Only `error` can be read.
    fn show(&self, _: File, page: &mut Page<'_>) -> Result {
        page.put(
            self.0
                .last_refusal
                .lock()
                .as_ref()
                .map_or(b"", |line| line.to_bytes()),
        )
    }

    fn store(&self, file: File, text: &[u8]) -> Result {
        self.execute(file, text)
            .map_err(|refusal| self.0.record_refusal(refusal))
    }
}
