// SPDX-License-Identifier: GPL-2.0

use super::{base::heap::TestHeap, buffer::header::TestTable, *};

/// An order in which each of `nbuf` buffers has been used once, in turn.
fn filled(nbuf: u32, policy: Policy) -> (TestTable, Order, Rules) {
    let (bufs, mut order) = (TestTable::new(nbuf.into()), Order::default());
    let rules = Rules {
        policy,
        share: nbuf,
        reads_ahead: false,
    };
    let mut ghosts = Ghosts::<TestHeap>::new(nbuf).unwrap();
    for index in 0..nbuf {
        order.insert(&bufs, (bufs.buf(index), true), rules, &mut ghosts);
        order.tick(1);
    }
    (bufs, order, rules)
}

fn drain(bufs: &TestTable, order: &mut Order, rules: Rules) -> Vec<u32> {
    let mut victims = Vec::new();
    loop {
        match order.next(bufs, Searcher::default(), rules) {
            Next::Victim(buf) => {
                order.remove(bufs, buf);
                victims.push(buf.id.0);
            }
            Next::Spared => (),
            Next::Nothing => return victims,
        }
    }
}

#[test]
fn lru_recycles_by_last_use() {
    let (bufs, mut order, rules) = filled(4, Policy::Lru);
    order.touch(&bufs, bufs.buf(1), false, rules);
    assert_eq!(drain(&bufs, &mut order, rules), [0, 2, 3, 1]);
    assert_eq!(order.owned(), 0);
}

#[test]
fn a_skipped_buffer_comes_back_first_if_it_was_dirty_and_last_if_it_was_in_use() {
    let (bufs, mut order, rules) = filled(4, Policy::Lru);
    bufs.buf(0).state.test_write(1);
    order.skip(&bufs, bufs.buf(0), true);
    order.skip(&bufs, bufs.buf(1), false);
    assert!(order.to_reclaim(&bufs).map(|buf| buf.id.0).eq([0]));

    (0..2).for_each(|index| order.put_back(&bufs, bufs.buf(index), rules));
    assert_eq!(drain(&bufs, &mut order, rules), [0, 2, 3, 1]);
}

#[test]
fn lirs_promotes_a_cold_block_on_reuse_but_not_on_uses_close_together() {
    let (bufs, mut order, rules) = filled(200, Policy::Lirs);
    order.touch(&bufs, bufs.buf(199), false, rules);
    order.touch(&bufs, bufs.buf(180), false, rules);
    let places = [0, 180, 199].map(|index| place(bufs.buf(index)));
    assert_eq!(places, [Place::Cold, Place::Hot, Place::Cold]);
}

#[test]
fn s3fifo_spares_what_was_used_again_but_not_for_uses_close_together() {
    let (bufs, mut order, rules) = filled(200, Policy::S3Fifo);
    for index in [0, 180, 199] {
        order.touch(&bufs, bufs.buf(index), false, rules);
    }
    order.tick(100);
    let victims = drain(&bufs, &mut order, rules);
    let turn = |index| victims.iter().position(|&victim| victim == index);
    assert!(turn(199) < Some(20) && turn(180) > Some(190) && turn(0) > Some(190));
}
