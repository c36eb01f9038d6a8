// SPDX-License-Identifier: GPL-2.0

//! Why a log is refused, and what to do about it, in words that follow its path.

use core::fmt::{Display, Formatter, Result};

use super::{Objection, Unusable};

impl Display for Objection {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(match self {
            Self::Region => {
                "holds writes for another offset or a longer region; use it with the store, \
                 the offset and the size that it had"
            }
            Self::Store => {
                "holds writes for another store, or the store has since been written without it; \
                 `v6blkctl recover --discard` drops those writes and keeps the store as it is, \
                 and `--force` applies them all the same"
            }
            Self::Damage => {
                "has a damaged commit that is not its last; `v6blkctl recover --force` applies \
                 the others, after which the filesystem must be checked"
            }
        })
    }
}

impl Display for Unusable {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Foreign => f.write_str(
                "is neither blank nor a v6blk log; if nothing in it is needed, fill it with zeroes",
            ),
            Self::Version(version) => {
                write!(f, "has format version {version}, which needs a later v6blk")
            }
            Self::Head => f.write_str(
                "has a damaged head, so it cannot be replayed; `v6blkctl recover --discard` \
                 empties it, after which the filesystem must be checked",
            ),
            Self::Short => {
                f.write_str("is too short: a log needs 4 MiB, and must keep the length that it had")
            }
            Self::Log(errno) => write!(f, "cannot be read or written (error {})", errno.0),
            Self::Store(errno) => write!(
                f,
                "cannot be replayed, because the store has failed (error {})",
                errno.0
            ),
            Self::NoMemory => f.write_str("needs more memory than there is"),
        }
    }
}
