// SPDX-License-Identifier: GPL-2.0

//! The parser, on what people type and on anything at all.

use proptest::{prelude::*, sample::select, sample::subsequence, test_runner::RngSeed};
use v6blk_cache::{Mode, Policy, Settings};
use v6blk_options::{value, Backing, CacheSize, Detach, Kind, Name, Options, Removal, MAX_LINE};

const PAIRS: [(&str, &str); 13] = [
    ("offset", "4k"),
    ("size", "64MiB"),
    ("nbuf", "15"),
    ("block_size", "512"),
    ("sector_size", "512"),
    ("mode", "writethrough"),
    ("readahead", "0"),
    ("policy", "lirs"),
    ("bypass", "1mb"),
    ("direct", "off"),
    ("readonly", "yes"),
    ("partscan", "off"),
    ("id", "v6blk7"),
];

fn refusal(line: &str) -> String {
    Options::from_line(line.as_bytes())
        .expect_err(line)
        .to_string()
}

#[test]
fn every_option_has_its_effect() {
    let pairs = PAIRS.map(|(name, value)| format!("{name}={value}"));
    let line = format!(
        "backing=\"/srv/my disk é.img\" advise {}\r\n",
        pairs.join("  ")
    );
    let options = Options::from_line(line.as_bytes()).unwrap();
    assert_eq!(
        options.backing,
        Backing::Path("/srv/my disk é.img".as_bytes())
    );
    assert_eq!((options.offset, options.size), (4096, Some(64 << 20)));
    assert_eq!(
        (options.cache, options.id),
        (CacheSize::Buffers(15), Some(7))
    );
    assert_eq!(
        options.block_size.map(|size| size.bytes()),
        options.sector_size
    );
    assert_eq!(
        (options.settings.mode, options.settings.policy),
        (Mode::WriteThrough, Policy::Lirs)
    );
    assert_eq!(
        (options.settings.readahead, options.settings.bypass),
        (0, 1 << 20)
    );
    assert!(options.readonly && options.advise && !options.partscan);
}

#[test]
fn an_empty_line_is_a_ram_disk_with_32_mib_of_cache() {
    let options = Options::from_line(b"\n").unwrap();
    assert_eq!(
        (options.backing, options.cache),
        (Backing::Ram, CacheSize::Buffers(8192))
    );
}

#[test]
fn cache_min_is_in_buffers_and_at_most_the_cache() {
    let least = |line: &str| Options::from_line(line.as_bytes()).unwrap().cache_min;
    assert_eq!([least(""), least("cache_min=MAX")], [None; 2]);
    assert_eq!(least("cache_min=0"), Some(0));
    assert_eq!(least("cache_min=32M"), Some(8192));
    assert_eq!(least("cache_min=1M block_size=512"), Some(2048));
    assert!(refusal("cache_min=33M").starts_with("cache_min=33M: must be from 0 to the cache_size"));
    assert!(refusal("share=0 cache_min=1M").starts_with("cache_min=1M: contradicts share"));
}

#[test]
fn refusals_name_the_option_the_value_and_the_cause() {
    for (line, start) in [
        ("sise=1M", "sise=1M: unknown option"),
        ("size=1M SIZE=2M", "SIZE=2M: repeated"),
        ("size=0", "size=0: must not be zero"),
        ("size=1,5G", "size=1,5G: unknown unit"),
        ("size=1.5", "size=1.5: a fraction needs a unit"),
        ("size=1.024M", "size=1.024M: must have one or two digits"),
        ("size=1.M", "size=1.M: must have one or two digits"),
        ("size=8.0E", "size=8.0E: too large"),
        ("size=-1", "size=-1: must be a number"),
        ("size=8388608T", "size=8388608T: too large"),
        ("size= nbuf=4", "size=: needs a value"),
        ("nbuf=3", "nbuf=3: must be from 4"),
        ("cache_size=8K", "cache_size=8K: must hold from 4"),
        ("nbuf=8 cache_size=1M", "nbuf=8: contradicts cache_size"),
        ("share=0 cache_size=1M", "cache_size=1M: contradicts share"),
        ("offset=1M", "offset=1M: contradicts backing=ram"),
        ("log=/l", "log=/l: contradicts backing=ram"),
        ("backing=/a log=/l readonly", "log=/l: contradicts readonly"),
        ("backing=/a log=", "log=: needs a value"),
        ("backing=/a commit_ms=5", "commit_ms=5: needs a log"),
        (
            "backing=/a log=none commit_ms=5",
            "commit_ms=5: needs a log",
        ),
        ("id=256", "id=256: must be a device from 0 to 255"),
        ("nr_devices=0", "nr_devices=0: only a module parameter"),
        (
            "backing=\"/a b",
            "backing=\"/a b: the closing quote is missing",
        ),
    ] {
        assert!(
            refusal(line).starts_with(start),
            "{line}: {}",
            refusal(line)
        );
    }
    let long = vec![b' '; MAX_LINE + 1];
    assert_eq!(
        Options::from_line(&long).unwrap_err().fault.kind,
        Kind::TooLong
    );
}

#[test]
fn module_parameters_have_their_own_rules() {
    let parse = |pairs: &[(&'static str, &'static str)]| {
        let pairs = pairs
            .iter()
            .map(|(name, value)| (name.as_bytes(), Some(value.as_bytes())));
        Options::from_parameters(pairs)
            .map(|options| options.wanted)
            .map_err(|r| r.name)
    };
    assert_eq!(parse(&[("nr_devices", "0")]), Ok(false));
    assert_eq!(
        parse(&[("nr_devices", "0"), ("size", "1M")]),
        Err(&b"size"[..])
    );
    assert_eq!(parse(&[("share", "v6blk0")]), Err(&b"share"[..]));
}

#[test]
fn removal_takes_a_device_and_perhaps_force() {
    assert_eq!(
        Removal::parse(b"3\n"),
        Ok(Removal {
            id: 3,
            force: false
        })
    );
    assert_eq!(
        Removal::parse(b" v6blk3  Force\r\n"),
        Ok(Removal { id: 3, force: true })
    );
    assert!(["", "force", "3 4", "3 forced"]
        .iter()
        .all(|line| Removal::parse(line.as_bytes()).is_err()));
}

#[test]
fn a_log_is_a_path_or_none() {
    for (line, log, commit_ms) in [
        (
            "backing=/a log=\"/my log\" commit_ms=5000",
            Some("/my log"),
            5000,
        ),
        ("backing=/a log=./none", Some("./none"), 0),
        ("log=None commit_ms=0 readonly", None, 0),
        ("", None, 0),
    ] {
        let options = Options::from_line(line.as_bytes()).unwrap();
        assert_eq!(options.log, log.map(str::as_bytes), "{line}");
        assert_eq!(options.settings.commit_ms, commit_ms, "{line}");
    }
}

#[test]
fn a_log_in_use_can_only_be_detached() {
    for (line, force) in [("none\n", false), (" None \t Force\r\n", true)] {
        assert_eq!(Detach::parse(line.as_bytes()), Ok(Detach { force }));
    }
    for line in ["", "force", "/a", "none forced", "none force now"] {
        assert!(Detach::parse(line.as_bytes()).is_err(), "{line}");
    }
}

#[test]
fn an_unknown_option_is_answered_with_those_that_add_takes() {
    assert_eq!(
        refusal("age=1"),
        "age=1: unknown option; the options are backing, offset, size, cache_size, nbuf, cache_min, \
         block_size, sector_size, mode, readahead, policy, bypass, log, commit_ms, direct, \
         readonly, partscan, advise, share, id, interval_ms, age_ms, dirty_percent, batch, drain_ms \
         and flush_ms"
    );
}

#[test]
fn the_help_of_each_setting_ends_in_its_default() {
    for spec in Name::ALL.iter().map(|name| name.spec()) {
        let Some(setting) = spec.setting else {
            continue;
        };
        let (_, default) = spec
            .help
            .strip_suffix(')')
            .unwrap()
            .rsplit_once('(')
            .unwrap();
        let mut settings = Settings::default();
        (setting.set)(&mut settings, default.as_bytes()).unwrap();
        assert_eq!(settings, Settings::default(), "{:?}", spec.word);
    }
}

#[test]
fn a_new_backing_is_the_whole_value() {
    for text in ["/a b=c", " /a b=c\r\n", "\"/a b=c\"\n"] {
        assert_eq!(
            Backing::from_value(text.as_bytes()),
            Ok(Backing::Path(b"/a b=c"))
        );
    }
    for text in ["\n", "\"\"", "\"/a", "/a\0b"] {
        assert!(Backing::from_value(text.as_bytes()).is_err(), "{text}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn order_case_spacing_and_quotes_do_not_matter(
        pairs in subsequence(&PAIRS[..], 0..PAIRS.len()).prop_shuffle(),
        upper: bool,
        quote in select(&["", "\""][..]),
        equals in select(&["=", " = "][..]),
        space in "[ \t]{1,3}",
        ending in select(&["", "\n", "\r\n", " \n", "\0"][..]),
    ) {
        let mut typed = pairs
            .iter()
            .map(|(name, value)| format!("{space}{name}{equals}{quote}{value}{quote}"))
            .collect::<Vec<_>>()
            .concat();
        if upper {
            typed.make_ascii_uppercase();
        }
        let mut tidy: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();
        tidy.sort();
        let (typed, tidy) = (format!("backing=/a{typed}{ending}"), format!("backing=/a {}", tidy.join(" ")));
        prop_assert_eq!(Options::from_line(typed.as_bytes()), Ok(Options::from_line(tidy.as_bytes()).unwrap()));
    }

    #[test]
    fn a_size_is_exact_or_refused(number in any::<u128>(), bits in 0..70u32, unit in 0..5usize, suffix in select(&["", "B", "iB"][..])) {
        let number = number & ((1 << bits) - 1);
        let suffix = if unit == 0 { "" } else { suffix };
        let text = format!("{number}{}{suffix}", ["", "k", "M", "g", "T"][unit]);
        let expected = i64::try_from(number << (10 * unit)).map(|bytes| bytes as u64);
        prop_assert_eq!(value::size(text.as_bytes()).ok(), expected.ok());
    }

    #[test]
    fn a_fraction_is_rounded_down_to_whole_sectors(hundredths in 0..800u128, unit in 1..7usize) {
        let letter = ["", "K", "m", "GiB", "T", "P", "E"][unit];
        let (exact, step) = ((hundredths << (10 * unit)) / 100, if unit == 1 { 512 } else { 4096 });
        let text = format!("{}.{:02}", hundredths / 100, hundredths % 100);
        for number in [&text, text.strip_suffix('0').unwrap_or(&text)] {
            let size = value::size(format!("{number}{letter}").as_bytes());
            prop_assert_eq!(size, Ok((exact - exact % step) as u64));
        }
    }

    #[test]
    fn a_quoted_path_keeps_every_byte(mut path in prop::collection::vec(1..=255u8, 0..200)) {
        path.retain(|&byte| byte != b'"');
        path.insert(0, b'/');
        let line = [b"backing=\"", &path[..], b"\"\n"].concat();
        prop_assert_eq!(Options::from_line(&line).unwrap().backing, Backing::Path(&path));
    }

    #[test]
    fn a_refusal_of_anything_is_one_short_printable_line(
        pieces in prop::collection::vec(prop_oneof![
            prop::collection::vec(any::<u8>(), 0..300),
            select(&["size=", "backing=", "\"", " ", "=", "nbuf", "99999999999", "T"][..]).prop_map(Vec::from),
        ], 0..8),
    ) {
        if let Err(refusal) = Options::from_line(&pieces.concat()) {
            let line = refusal.to_string();
            prop_assert!(line.len() < 1600 && !line.contains(char::is_control), "{line}");
        }
    }
}
