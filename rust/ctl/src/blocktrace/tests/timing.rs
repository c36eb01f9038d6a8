// SPDX-License-Identifier: GPL-2.0

//! Times and completions.

use super::{writers, *};

fn moments(bytes: &[u8]) -> Vec<(Access, Option<Moment>)> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    let mut all = Vec::new();
    let summary = TraceOptions::default().read(file.path(), Fidelity::All, |request| {
        all.push((request.access, request.moment));
        Ok(())
    });
    assert_eq!(summary.unwrap().requests, 1);
    all
}

#[test]
fn each_of_linuxs_tracers_gives_times_if_it_gives_completions() {
    let write = Access::new(Op::Write, 4096, 4096);
    let binary = |action, nanoseconds| writers::blktrace(action, &write, nanoseconds, 0);
    let text = |line: &str| format!("{line}\n").into_bytes();
    for (queued, completed) in [
        (
            text("8,0 0 1 0.5 4 Q W 8 + 8 [a]"),
            text("8,0 0 2 2.0 0 C W 8 + 8 [0]"),
        ),
        (
            text("a-4 [000] 0.5: block_rq_issue: 8,0 W 4096 () 8 + 8 [a]"),
            text("b-0 [000] 2.0: block_rq_complete: 8,0 W () 8 + 8 [0]"),
        ),
        (
            text("a 4 [000] 0.5: block:block_bio_queue: 8,0 W 8 + 8 [a]"),
            text("b 0 [000] 2.0: block:block_bio_complete: 8,0 W 8 + 8 [0]"),
        ),
        (binary(1, 500_000_000), binary(8, 2_000_000_000)),
    ] {
        let both = [&queued[..], &completed].concat();
        let expected = [Moment::Queued(0.5), Moment::Completed(2.0)];
        assert_eq!(moments(&both), expected.map(|at| (write.clone(), Some(at))));
        assert_eq!(read(both).0.len(), 1);
        for alone in [queued, completed] {
            assert_eq!(moments(&alone), [(write.clone(), None)]);
        }
    }
}
