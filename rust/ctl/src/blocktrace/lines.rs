// SPDX-License-Identifier: GPL-2.0

//! A trace that is text.

use std::io::Read;

use anyhow::{ensure, Context, Result};

use super::{
    access::Entry,
    detect::{self, Layout},
    format::Format,
    input,
    rows::Rows,
    units::Unit,
    Source, TraceOptions, SAMPLE,
};
use crate::text;

pub struct Lines {
    rows: Rows<Box<dyn Read>>,
    layout: Layout,
}

impl Lines {
    pub fn open(bytes: Box<dyn Read>, options: &TraceOptions) -> Result<Self> {
        let (mut sample, text) = input::peek(Box::new(text::decode(bytes)), SAMPLE)?;
        input::refuse_unless_text(&sample)?;
        if sample.len() as u64 == SAMPLE {
            let end = sample.iter().rposition(|&byte| byte == b'\n');
            ensure!(
                end.is_some(),
                "line 1: is over 1 MiB long, so this is no trace"
            );
            sample.truncate(end.unwrap_or_default());
        }
        let layout = detect::layout(&sample, options)?;
        Ok(Self {
            rows: Rows::new(text, layout.separator),
            layout,
        })
    }
}

impl Source for Lines {
    fn format(&self) -> Format {
        self.layout.format
    }

    fn next(&mut self, unit: &mut Unit) -> Result<Option<Entry>> {
        if !self.rows.next_line()? {
            return Ok(None);
        }
        let line = self.rows.line;
        if line <= self.layout.preamble {
            return Ok(Some(Entry::Nothing));
        }
        let entry = self.layout.parser.parse(&self.rows.row, unit);
        entry.map(Some).with_context(|| format!("line {line}"))
    }

    fn position(&self) -> u64 {
        self.rows.line
    }

    fn seconds(&self) -> Result<Option<f64>> {
        self.layout.parser.seconds(&self.rows.row)
    }

    fn assumptions(&self) -> Vec<String> {
        let Layout {
            parser,
            preamble,
            is_preamble_guessed,
            ..
        } = &self.layout;
        let title = is_preamble_guessed.then(|| format!("The trace was taken to begin after line {preamble}, with a title or a header above it."));
        title.into_iter().chain(parser.assumption()).collect()
    }
}
