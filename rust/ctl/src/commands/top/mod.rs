// SPDX-License-Identifier: GPL-2.0

//! `top`: sampling and keys. `view` draws.

mod map;
mod view;

use std::{
    collections::VecDeque,
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use anyhow::{ensure, Result};
use clap::Args;
use ratatui::{
    crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers},
    DefaultTerminal,
};

use self::map::Mapper;
use crate::{
    device::Device,
    interrupt::{Interrupt, TICK},
    sample::{Change, Sample},
};

/// More intervals than a terminal has columns.
const HISTORY: usize = 512;

#[derive(Args)]
pub struct Top {
    /// The time between updates
    #[arg(short, long, value_name = "SECONDS", value_parser = super::seconds, default_value = "1")]
    interval: Duration,
    /// Only these devices
    #[arg(value_name = "DEVICE")]
    devices: Vec<Device>,
}

/// A device, and what it has done lately.
struct Watched {
    sample: Sample,
    /// The newest is first, and there is always one.
    history: VecDeque<Change>,
}

impl Watched {
    fn latest(&self) -> &Change {
        &self.history[0]
    }
}

#[derive(Default)]
struct Screen {
    devices: Vec<Watched>,
    selected: usize,
    mapper: Mapper,
}

impl Screen {
    fn update(&mut self, samples: Vec<Sample>) {
        let mut before = std::mem::take(&mut self.devices);
        for sample in samples {
            let old = before
                .iter_mut()
                .find(|old| old.sample.device == sample.device);
            let (change, mut history) = old.map_or_else(Default::default, |old| {
                (sample.since(&old.sample), std::mem::take(&mut old.history))
            });
            history.push_front(change);
            history.truncate(HISTORY);
            self.devices.push(Watched { sample, history });
        }
        self.select(self.selected);
    }

    fn select(&mut self, index: usize) {
        self.selected = index.min(self.devices.len().saturating_sub(1));
        if let Some(watched) = self.devices.get(self.selected) {
            self.mapper.request(watched.sample.device);
        }
    }

    /// Acts on a key, and tells whether to go on.
    fn handle(&mut self, key: KeyEvent) -> bool {
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return false,
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return false,
            KeyCode::Up | KeyCode::Char('k') => self.select(self.selected.saturating_sub(1)),
            KeyCode::Down | KeyCode::Char('j') => self.select(self.selected + 1),
            _ => {}
        }
        true
    }
}

impl Top {
    pub fn run(self) -> Result<()> {
        let mut screen = Screen::default();
        screen.update(Device::read_each(&self.devices, Sample::take)?);
        ensure!(
            io::stdout().is_terminal(),
            "top needs a terminal\n  `v6blkctl stats --interval 1` prints the rates as lines."
        );
        let interrupt = Interrupt::catch()?;
        let mut terminal = ratatui::try_init()?;
        let result = self.show(&mut screen, &mut terminal, &interrupt);
        ratatui::try_restore()?;
        result
    }

    fn show(
        &self,
        screen: &mut Screen,
        terminal: &mut DefaultTerminal,
        interrupt: &Interrupt,
    ) -> Result<()> {
        let mut sampled = Instant::now();
        let mut stale = true;
        while !interrupt.arrived() {
            if screen.mapper.collect() || stale {
                terminal.draw(|frame| view::draw(frame, screen))?;
            }
            stale = event::poll(TICK.min(self.interval.saturating_sub(sampled.elapsed())))?;
            if stale {
                match event::read()? {
                    // A terminal that shrank and grew back is the same size, but has lost text.
                    Event::Resize(..) => terminal.clear()?,
                    Event::Key(key) if !screen.handle(key) => break,
                    _ => {}
                }
            }
            if sampled.elapsed() >= self.interval {
                (sampled, stale) = (Instant::now(), true);
                screen.update(Device::read_each(&self.devices, Sample::take)?);
            }
        }
        Ok(())
    }
}
