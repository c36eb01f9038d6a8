// SPDX-License-Identifier: GPL-2.0

//! Whether a block device is a store or a log, and so should be hidden from udev's users.

use std::path::{Path, PathBuf};

use super::start::is_off;
use crate::{
    conf::{is_by_content, standin::is_alike, Conf, Line, StandIn},
    disk::Disk,
    identity::is_same,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Store,
    Log,
}

impl Role {
    /// As 63-v6blk-backing.rules knows it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Log => "log",
        }
    }
}

/// What a device has claimed it as.
pub fn held_as(node: &Path) -> Option<Role> {
    Some(match Disk::at(node)?.holder()?.text("log") {
        Ok(log) if is_same(log.as_ref(), node) => Role::Log,
        _ => Role::Store,
    })
}

/// What a line is going to claim it as. `links` are relative to /dev.
///
/// A line that finds its store by what is on it would never find one that is hidden.
pub fn named_as(conf: &Conf, node: &Path, links: &[PathBuf]) -> Option<Role> {
    let links = links.iter().map(|link| Path::new("/dev").join(link));
    let mut names = links
        .filter(|link| !is_by_content(link))
        .chain([node.into()]);
    names.find_map(|name| {
        conf.lines.iter().find_map(|line| match Some(&name) {
            name if name == line.backing.as_ref() => {
                (!is_given_back(conf, line, node)).then_some(Role::Store)
            }
            name => (name == line.log.as_ref()).then_some(Role::Log),
        })
    })
}

/// `v6blk=off` needs no unit to have run, unless there is a log to replay.
fn is_given_back(conf: &Conf, line: &Line, store: &Path) -> bool {
    let is_plain = || {
        let mut stack = conf.above(line).into_iter().chain([line]);
        stack.all(|line| line.log.is_none() && line.strays.is_empty())
            && !line.view.foreign
            && is_alike(line, store)
    };
    StandIn::serving(line, store).is_some_and(|stand_in| !stand_in.is_loop())
        || (is_off() && is_plain())
}
