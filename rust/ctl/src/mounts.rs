// SPDX-License-Identifier: GPL-2.0

//! The lines of /etc/fstab and /proc/mounts.

use std::{ffi::OsString, fs, os::unix::ffi::OsStringExt, path::PathBuf};

pub struct Mount {
    pub source: PathBuf,
    pub target: PathBuf,
    pub kind: String,
    pub options: String,
}

impl Mount {
    /// The path of its source, which fstab may give as a tag such as `UUID=`.
    pub fn node(&self) -> PathBuf {
        match self
            .source
            .to_str()
            .and_then(|source| source.split_once('='))
        {
            Some((tag @ ("UUID" | "LABEL" | "PARTUUID" | "PARTLABEL"), value)) => {
                let (tag, value) = (tag.to_lowercase(), value.trim_matches('"'));
                format!("/dev/disk/by-{tag}/{value}").into()
            }
            _ => self.source.clone(),
        }
    }
}

pub fn fstab() -> Vec<Mount> {
    parse(&fs::read("/etc/fstab").unwrap_or_default())
}

/// What is mounted now, in the order in which it was mounted.
pub fn present() -> Vec<Mount> {
    parse(&fs::read("/proc/mounts").unwrap_or_default())
}

pub fn parse(text: &[u8]) -> Vec<Mount> {
    let mount = |line: &[u8]| {
        let mut fields = line
            .split(u8::is_ascii_whitespace)
            .filter(|field| !field.is_empty());
        let source = fields.next().filter(|source| !source.starts_with(b"#"))?;
        let (source, target) = (unescape(source), unescape(fields.next()?));
        let mut text = || String::from_utf8_lossy(fields.next().unwrap_or_default()).into();
        Some(Mount {
            source,
            target,
            kind: text(),
            options: text(),
        })
    };
    text.split(|&byte| byte == b'\n')
        .filter_map(mount)
        .collect()
}

/// A space is written `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let byte;
        (byte, field) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                (((a & 7) << 6) | ((b & 7) << 3) | (c & 7), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
    }
}
