//! A store that keeps one copy of equal blocks, which it recognises by their fingerprints.
//!
//! The bug: a fingerprint has only 32 bits, and the blocks themselves are not compared. A run comes no
//! nearer to a collision by any path that it takes, so a guide can only cost time here.

use std::collections::BTreeMap;

use sim::time::sleep;

use crate::{below, is_mended, ms};

fn fingerprint(block: u64) -> u64 {
    let hash = block.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    if is_mended() { hash } else { hash >> 32 }
}

#[sim::test]
async fn test() {
    let (mut store, mut written) = (BTreeMap::new(), Vec::new());
    for _ in 0..300 {
        sleep(ms(1 + below(5))).await;
        let is_copy = !written.is_empty() && below(4) == 0;
        let block =
            if is_copy { written[below(written.len() as u64) as usize] } else { below(u64::MAX) };
        written.push(block);
        let stored = *store.entry(fingerprint(block)).or_insert(block);
        assert!(stored == block, "planted: a block is read back as another");
    }
}
