// SPDX-License-Identifier: GPL-2.0

//! The lines of v6blk.conf. The module parses their options; this only finds the words.

use crate::device::Device;

#[derive(Debug, PartialEq)]
pub struct Line {
    pub number: usize,
    /// Without the comment, and with one space between words.
    pub options: Vec<u8>,
    /// The value of `id=`.
    pub id: Option<String>,
}

impl Line {
    pub fn device(&self) -> Option<Device> {
        self.id.as_ref()?.parse().ok().map(Device)
    }
}

pub fn parse(text: &[u8]) -> Vec<Line> {
    let lines = text.split(|&byte| byte == b'\n').map(words).zip(1..);
    lines
        .filter(|(words, _)| !words.is_empty())
        .map(|(words, number)| Line {
            number,
            options: words.join(&b' '),
            id: words.iter().find_map(|word| id(word)),
        })
        .collect()
}

fn words(line: &[u8]) -> Vec<&[u8]> {
    let mut quoted = false;
    let separates = |byte: &u8| {
        quoted ^= *byte == b'"';
        !quoted && byte.is_ascii_whitespace()
    };
    line.split(separates)
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with(b"#"))
        .collect()
}

fn id(word: &[u8]) -> Option<String> {
    let word = String::from_utf8_lossy(word)
        .replace('"', "")
        .to_lowercase();
    word.strip_prefix("id=").map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_hide_comments_and_ids() {
        let text = b"# all\n\n backing=\"/a  #b id=1\"\tsize=1M # id=2\nbacking=/c#d ID=\"7\"";
        let line = |number, options: &str, id: Option<&str>| Line {
            number,
            options: options.into(),
            id: id.map(Into::into),
        };
        assert_eq!(
            parse(text),
            [
                line(3, "backing=\"/a  #b id=1\" size=1M", None),
                line(4, "backing=/c#d ID=\"7\"", Some("7")),
            ]
        );
    }
}
