// SPDX-License-Identifier: GPL-2.0

//! The layout of `top`: a table of the devices, and panels for the selected one.

use ratatui::{
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Color, Style, Stylize},
    text::{Line, Span},
    widgets::{Block, Paragraph, RenderDirection, Row, Sparkline, Table, TableState},
    Frame,
};

use super::{
    map::{Area, Map},
    Screen, Watched,
};
use crate::{sample::Change, text};

const TABLE_ROWS: usize = 6;

pub(super) fn draw(frame: &mut Frame, screen: &Screen) {
    let rows = screen.devices.len().min(TABLE_ROWS) as u16 + 1;
    let log = screen.devices.get(screen.selected).and_then(log);
    let heights = [
        Length(rows),
        Length(if log.is_some() { 2 } else { 0 }),
        Length(5),
        Length(if frame.area().height < 30 { 3 } else { 4 }),
        Fill(1),
        Fill(1),
        Length(7),
        Length(1),
    ];
    let [table, log_lines, states, map, hits, traffic, counters, keys] =
        Layout::vertical(heights).areas(frame.area());
    frame.render_widget(" q quit   up/down choose a device".dim(), keys);
    let Some(watched) = screen.devices.get(screen.selected) else {
        return frame.render_widget("There are no devices. `v6blkctl create` makes one.", table);
    };
    let mut selection = TableState::new().with_selected(screen.selected);
    frame.render_stateful_widget(devices(screen), table, &mut selection);
    frame.render_widget(log.unwrap_or_default(), log_lines);
    frame.render_widget(buffers(watched, states.width.saturating_sub(2)), states);
    frame.render_widget(
        device_map(screen.mapper.map_of(watched.sample.device), map),
        map,
    );
    frame.render_widget(hit_ratio(watched), hits);

    let [left, right] = Layout::horizontal([Fill(1); 2]).areas(traffic);
    frame.render_widget(backing(watched, "read", left).cyan(), left);
    frame.render_widget(backing(watched, "write", right).yellow(), right);
    draw_counters(frame, watched.latest(), counters);
}

fn devices(screen: &Screen) -> Table<'static> {
    // Without a log every flush goes to the store, and that needs no column.
    let any_log = screen.devices.iter().any(|one| one.sample.log.exists());
    let row = |watched: &Watched| {
        let (sample, change) = (&watched.sample, watched.latest());
        let rate = |op| text::size((change.blocks(op) * sample.block_size as f64) as u64);
        let cells = [
            sample.device.name(),
            sample.size_text(),
            sample.mode.clone(),
            sample.state.clone(),
            rate("read"),
            rate("write"),
            text::percent(change.counts.read_hit_ratio()),
        ];
        let flushes = any_log.then(|| sample.log.flushes().into());
        let backing = text::printable(&sample.backing);
        let row = Row::new(cells.into_iter().chain(flushes).chain([backing]));
        match sample.state.as_str() {
            "failing" => row.red().bold(),
            _ => row,
        }
    };
    let header = [
        "DEVICE", "CACHE", "MODE", "STATE", "READ/s", "WRITE/s", "HITS",
    ];
    let sizes = screen
        .devices
        .iter()
        .map(|watched| watched.sample.size_text().len());
    let header = header
        .into_iter()
        .chain(any_log.then_some("FLUSHES"))
        .chain(["BACKING"]);
    let widths = [8, sizes.fold(7, usize::max) as u16, 12, 7, 7, 7, 6]
        .map(Length)
        .into_iter()
        .chain(any_log.then_some(Length(8)))
        .chain([Fill(1)]);
    Table::new(screen.devices.iter().map(row), widths)
        .header(Row::new(header).bold())
        .row_highlight_style(Style::new().reversed())
}

/// What the log makes of a flush, and how full and how busy it is.
fn log(watched: &Watched) -> Option<Paragraph<'static>> {
    let (log, change) = (&watched.sample.log, watched.latest());
    let [promise, fill] = watched.sample.log_lines()?;
    let promise = match Line::raw(format!(" {promise}")) {
        line if log.is_failing() => line.red().bold(),
        line if log.flushes_deferred => line.yellow().bold(),
        line => line,
    };
    let traffic = format!(
        " {fill}   {:.0} commits/s   {}/s",
        change.rate("log_commits"),
        text::size(change.rate("log_write_bytes") as u64)
    );
    Some(Paragraph::new(vec![promise, Line::raw(traffic)]))
}

/// A bar of the whole cache, divided by state. The symbols tell the states apart without colour.
fn buffers(watched: &Watched, width: u16) -> Paragraph<'static> {
    let sample = &watched.sample;
    let count = |state| sample.counts.get(&format!("buffers_{state}"));
    let states = [
        ("locked", "█", Color::Red),
        ("dirty", "▓", Color::Yellow),
        ("clean", "▒", Color::Green),
        ("free", "·", Color::Reset),
    ];
    let (mut bar, mut legend) = (Line::default(), Line::default());
    let mut total = 0;
    for (state, symbol, color) in states {
        total += count(state);
        let end = (total * u64::from(width)).div_ceil(sample.present().max(1)) as usize;
        bar.push_span(symbol.repeat(end.saturating_sub(bar.width())).fg(color));
        legend.push_span(symbol.fg(color));
        legend.push_span(format!(" {} {state}   ", count(state)));
    }
    legend.push_span(Span::raw(format!("{} wanted", count("shared"))));
    let size = text::size(sample.block_size);
    let title = format!(
        "{} buffers of {size}, {}",
        sample.buffers_text(),
        sample.policy
    );
    Paragraph::new(vec![bar, legend, delays(watched)]).block(panel(&title))
}

/// The device from its first block to its last, as a page is read.
fn device_map(map: Option<&anyhow::Result<Map>>, area: Rect) -> Paragraph<'static> {
    let map = match map {
        Some(Ok(map)) => map,
        Some(Err(error)) => return Paragraph::new(error.to_string()).dim().block(panel("Map")),
        None => return Paragraph::default().block(panel("Map")),
    };
    let cell = |area: Area| match area {
        Area { dirty: 1.., .. } => "▓".yellow(),
        Area { cached: 0, .. } => "·".into(),
        Area { cached, blocks, .. } if 2 * cached < blocks => "░".green(),
        _ => "▒".green(),
    };
    let [width, height] =
        [area.width, area.height].map(|outer| usize::from(outer.saturating_sub(2)).max(1));
    let cells: Vec<_> = map.areas(width * height).map(cell).collect();
    let lines: Vec<_> = cells
        .chunks(width)
        .map(|row| Line::from(row.to_vec()))
        .collect();
    let each = text::size(map.bytes / cells.len() as u64);
    let title = format!(
        "Map of {}, {each} a cell: ▓ dirty  ▒ mostly cached  ░ partly",
        text::size(map.bytes)
    );
    Paragraph::new(lines).block(panel(&title))
}

/// What write-back has yet to do, and who has been waiting.
fn delays(watched: &Watched) -> Line<'static> {
    let seconds = |name| watched.sample.counts.get(name) as f64 / 1000.0;
    let change = watched.latest();
    let read_wait = change.counts.read_wait_ms();
    Line::raw(format!(
        "oldest dirty {:.1} s   to flush {:.1} s   writers held {:.0}%   read miss {}",
        seconds("oldest_dirty_ms"),
        seconds("flush_estimate_ms"),
        (change.rate("throttled_ms") / 10.0).min(100.0),
        read_wait.map_or("-".into(), |ms| format!("{ms:.1} ms")),
    ))
}

fn hit_ratio(watched: &Watched) -> Sparkline<'static> {
    let title = format!(
        "Read hits: {} now, {} in all",
        text::percent(watched.latest().counts.read_hit_ratio()),
        text::percent(watched.sample.counts.read_hit_ratio()),
    );
    let ratios = watched
        .history
        .iter()
        .map(|change| change.counts.read_hit_ratio());
    let per_mille = ratios.map(|ratio| (ratio.unwrap_or(0.0) * 1000.0) as u64);
    graph(per_mille.collect(), 1000, &title).green()
}

fn backing(watched: &Watched, op: &str, area: Rect) -> Sparkline<'static> {
    let name = format!("backing_{op}_bytes");
    let visible = watched
        .history
        .iter()
        .take(area.width.saturating_sub(2).into());
    let rates: Vec<_> = visible.map(|change| change.rate(&name) as u64).collect();
    let peak = rates.iter().copied().max().unwrap_or(0);
    let now = text::size(watched.latest().rate(&name) as u64);
    let title = format!("Store {op}s: {now}/s, peak {}", text::size(peak));
    graph(rates, peak, &title)
}

/// The first value is the newest, and goes on the right.
fn graph(values: Vec<u64>, top: u64, title: &str) -> Sparkline<'static> {
    Sparkline::default()
        .data(values)
        .max(top)
        .direction(RenderDirection::RightToLeft)
        .block(panel(title))
}

fn draw_counters(frame: &mut Frame, change: &Change, area: Rect) {
    #[rustfmt::skip]
    let panels = [
        ("Write-back/s", "writeback_", ["evict", "age", "pressure", "flush", "mode"]),
        ("Cache/s", "", ["evictions", "readahead_issued", "readahead_hits", "waits_busy", "waits_free"]),
        ("Store/s", "", ["backing_reads", "backing_writes", "flushes", "read_errors", "write_errors"]),
    ];
    let areas: [Rect; 3] = Layout::horizontal([Fill(1); 3]).areas(area);
    for ((title, prefix, names), area) in panels.into_iter().zip(areas) {
        let rows = names.map(|name| {
            let rate = format!("{:.0}", change.rate(&format!("{prefix}{name}")));
            Row::new([Line::raw(name), Line::raw(rate).right_aligned()])
        });
        frame.render_widget(
            Table::new(rows, [Length(16), Fill(1)]).block(panel(title)),
            area,
        );
    }
}

fn panel(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} "))
}
