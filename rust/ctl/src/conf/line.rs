// SPDX-License-Identifier: GPL-2.0

//! The lines of v6blk.conf. The module parses their options; this only finds the words.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Result};
use v6blk_options::{value, Word};

use crate::device::Device;

const NETWORK_DISKS: [&str; 3] = ["/dev/nbd", "/dev/rbd", "/dev/disk/by-path/ip-"];

#[derive(Debug, Default, PartialEq)]
pub struct Line {
    pub number: usize,
    /// What names its units: the number that its device should get, or else `line` and its own.
    pub name: String,
    /// The words for the module, with one space between them.
    pub options: Vec<u8>,
    /// The value of `id=`.
    pub id: Option<String>,
    /// `None` for RAM.
    pub backing: Option<PathBuf>,
    pub log: Option<PathBuf>,
    /// The value of `share=`.
    pub share: Option<String>,
    pub view: View,
    /// Absolute paths in other words, any of which may be a misspelt `log=`.
    pub strays: Vec<PathBuf>,

    // The words that are not for the module.
    pub warm: Option<PathBuf>,
    pub initramfs: bool,
    pub netdev: bool,
}

/// How a device shows its store. It is known even of a line that the module refuses: a hyphen in
/// a name is overlooked, and a switch that cannot be read takes its safer value.
#[derive(Debug, Default, PartialEq)]
pub struct View {
    pub offset: u64,
    pub size: Option<u64>,
    pub sector_size: Option<u32>,
    pub readonly: bool,
    /// It has `partscan=off`, so nothing on this machine is to use what is on it.
    pub foreign: bool,
}

impl View {
    fn note(&mut self, name: &[u8], text: &[u8]) {
        let letters: Vec<u8> = name
            .iter()
            .copied()
            .filter(u8::is_ascii_alphabetic)
            .collect();
        match &letters[..] {
            b"offset" => self.offset = value::size(text).unwrap_or(0),
            b"size" => self.size = value::region_size(text).ok().flatten(),
            b"sectorsize" => self.sector_size = value::sector_size(text).ok(),
            b"readonly" => self.readonly = Word::parse(text) != Ok(false),
            b"partscan" => self.foreign = Word::parse(text) != Ok(true),
            _ => (),
        }
    }

    /// Whether it has any of `size` bytes from `offset` on. No size means all the rest.
    pub fn overlaps(&self, offset: u64, size: Option<u64>) -> bool {
        let end = |offset: u64, size: Option<u64>| offset.saturating_add(size.unwrap_or(u64::MAX));
        self.offset < end(offset, size) && offset < end(self.offset, self.size)
    }
}

impl Line {
    pub fn device(&self) -> Option<Device> {
        self.id.as_ref()?.parse().ok().map(Device)
    }

    /// Whether that is the device that it should get.
    pub fn makes(&self, device: Device) -> bool {
        self.name == device.0.to_string()
    }

    /// The device whose cache it uses.
    pub fn shared(&self) -> Option<Device> {
        self.share.as_ref()?.to_lowercase().parse().ok()
    }

    /// Its store and its log: all that must be there before its device can be made.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.backing.iter().chain(&self.log).map(PathBuf::as_path)
    }

    /// Whether udev has a store or a log to hide for it.
    pub fn has_disk(&self) -> bool {
        self.paths().any(is_disk)
    }

    pub fn needs_network(&self) -> bool {
        let is_remote = |path: &Path| {
            let path = path.to_string_lossy();
            NETWORK_DISKS.iter().any(|prefix| path.starts_with(prefix))
        };
        self.netdev || self.paths().any(is_remote)
    }

    /// Fails if its store could be mounted in its device's place while its log is missing.
    pub fn check_log(&self) -> Result<()> {
        ensure!(
            self.log.is_none() || !self.backing.as_deref().is_some_and(is_by_content),
            "a store that has a log cannot be named by its filesystem's UUID or label, because \
             that would be mounted without the log if the log were missing\n  \
             Name it under /dev/disk/by-id or /dev/disk/by-partuuid."
        );
        Ok(())
    }

    fn parse(words: &[Vec<u8>], number: usize, directory: &Path) -> Self {
        let mut line = Self {
            number,
            ..Self::default()
        };
        let mut options = Vec::new();
        for word in words {
            let unquoted: Vec<u8> = word.iter().copied().filter(|&byte| byte != b'"').collect();
            let mut halves = unquoted.splitn(2, |&byte| byte == b'=');
            let name = halves.next().unwrap_or_default();
            let value = match name.ends_with(b" ") {
                true => halves.next().map(<[u8]>::trim_ascii_start),
                false => halves.next(),
            };
            let name = name.trim_ascii().to_ascii_lowercase();
            let path = |value| Some(directory.join(OsStr::from_bytes(value)));
            let text = |value| Some(String::from_utf8_lossy(value).into());
            match (&name[..], value) {
                (b"warm", Some(value @ [_, ..])) => line.warm = path(value),
                (b"initramfs", None) => line.initramfs = true,
                (b"_netdev", None) => line.netdev = true,
                (name, value) => {
                    options.push(&word[..]);
                    match (name, value) {
                        (b"id", Some(value)) if line.id.is_none() => line.id = text(value),
                        (b"share", Some(value)) => line.share = text(value),
                        (b"backing", Some(value)) if !value.eq_ignore_ascii_case(b"ram") => {
                            line.backing = path(value)
                        }
                        (b"log", Some(value @ [_, ..])) if !value.eq_ignore_ascii_case(b"none") => {
                            line.log = path(value)
                        }
                        (_, Some(value @ [b'/', ..])) => line.strays.extend(path(value)),
                        _ => line.view.note(name, value.unwrap_or(b"1")),
                    }
                }
            }
        }
        line.options = options.join(&b' ');
        line
    }
}

/// Whether a path is one of udev's links that find a disk by what is on it.
pub fn is_by_content(path: &Path) -> bool {
    path.starts_with("/dev/disk/by-uuid") || path.starts_with("/dev/disk/by-label")
}

/// Judged by its name, because it may not exist yet.
pub fn is_disk(path: &Path) -> bool {
    path.starts_with("/dev") && !path.starts_with("/dev/shm")
}

/// Relative paths start from `directory`.
pub fn parse(text: &[u8], directory: &Path) -> Vec<Line> {
    let lines = text.split(|&byte| byte == b'\n').map(words).zip(1..);
    let lines = lines.filter(|(words, _)| !words.is_empty());
    let mut lines: Vec<_> = lines
        .map(|(words, number)| Line::parse(&words, number, directory))
        .collect();

    let reserved: Vec<_> = lines.iter().filter_map(Line::device).collect();
    let mut spare = (0..)
        .map(Device)
        .filter(|device| !reserved.contains(device));
    let mut named = Vec::new();
    for line in &mut lines {
        let device = if line.id.is_some() {
            line.device()
        } else {
            spare.next()
        };
        line.name = match device.filter(|device| !named.contains(device)) {
            Some(device) => device.0.to_string(),
            None => format!("line{}", line.number),
        };
        named.extend(device);
    }
    lines
}

fn words(line: &[u8]) -> Vec<Vec<u8>> {
    let mut quoted = false;
    let separates = |byte: &u8| {
        quoted ^= *byte == b'"';
        !quoted && byte.is_ascii_whitespace()
    };
    let pieces = line
        .split(separates)
        .take_while(|piece| !piece.starts_with(b"#"));
    // A quote that is never closed must not hide a `log=` that follows it.
    let pieces = pieces.flat_map(|piece| {
        let is_unclosed = piece.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        piece.split(move |byte| is_unclosed && byte.is_ascii_whitespace())
    });

    let mut words: Vec<Vec<u8>> = Vec::new();
    for piece in pieces.filter(|piece| !piece.is_empty()) {
        // To the module, `size = 1M` is one word.
        match words.last_mut() {
            Some(word) if word.ends_with(b" =") || (piece[0] == b'=' && !word.contains(&b'=')) => {
                word.push(b' ');
                word.extend(piece);
            }
            _ => words.push(piece.into()),
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(text: &str) -> Vec<Line> {
        parse(text.as_bytes(), "/etc".as_ref())
    }

    #[test]
    fn quotes_hide_comments_and_ids() {
        let found =
            lines("# all\n\n backing=\"/a  #b id=1\"\tsize=1M # id=2\nbacking=/c#d ID=\"7\"");
        let found = found
            .iter()
            .map(|line| (line.number, &line.options[..], line.id.as_deref()));
        assert!(found.eq([
            (3, &b"backing=\"/a  #b id=1\" size=1M"[..], None),
            (4, b"backing=/c#d ID=\"7\"", Some("7")),
        ]));
    }

    #[test]
    fn the_tools_own_words_are_kept_from_the_module() {
        let line = &lines("Warm=\"a list\" backing=disk initramfs nbuf=9 _netdev warm=")[0];
        assert_eq!(line.options, b"backing=disk nbuf=9 warm=");
        assert_eq!(
            (&line.warm, &line.backing),
            (&Some("/etc/a list".into()), &Some("/etc/disk".into()))
        );
        assert!(line.initramfs && line.netdev);
    }

    #[test]
    fn a_log_is_noted_and_passed_on() {
        let found =
            lines("backing=/a LOG=\"a log\"\nlog=None\nbacking=/dev/disk/by-label/a log=/b");
        assert!(found[0].paths().eq(["/a", "/etc/a log"].map(Path::new)));
        assert_eq!(found[0].options, b"backing=/a LOG=\"a log\"");
        assert_eq!(found[1].log, None);
        assert!(found[0].check_log().is_ok() && found[2].check_log().is_err());
    }

    #[test]
    fn no_way_of_writing_a_line_hides_its_log() {
        for text in [
            "backing = /a log = /b",
            "backing =/a  log =\"/b\" # \"",
            "backing=/a mode=\"fast log=/b",
        ] {
            let line = &lines(text)[0];
            assert!(line.paths().eq(["/a", "/b"].map(Path::new)), "{text}");
        }
        assert_eq!(lines("size  = 1M id= 3")[0].options, b"size = 1M id= 3");
    }

    #[test]
    fn the_view_outlives_a_bad_word() {
        let view = View {
            offset: 4096,
            readonly: true,
            foreign: true,
            ..View::default()
        };
        let text = "cache-size=1M offset=4k size=lots read-only part_scan=of";
        assert_eq!(lines(text)[0].view, view);
    }

    #[test]
    fn every_line_has_a_name_of_its_own() {
        let found = lines("size=1M\nid=0\nid=x\nid=0\nsize=1M\nid=2");
        assert!(found
            .iter()
            .map(|line| &line.name)
            .eq(["1", "0", "line3", "line4", "3", "2"]));
    }
}
