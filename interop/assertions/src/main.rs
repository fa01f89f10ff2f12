//! Makes each kind of assertion through Antithesis's SDK. The argument chooses which one breaks. `bank.py` is its twin.

use antithesis_sdk::prelude::*;
use serde_json::json;

fn main() {
    antithesis_init();
    let mode = std::env::args().nth(1).unwrap_or_default();
    lifecycle::setup_complete(&json!({}));
    let balance = if mode == "overdraw" { -5 } else { 5 };
    assert_always!(balance >= 0, "no overdraft", &json!({ "balance": balance }));
    assert_always_less_than!(balance, 100, "no fortune");
    assert_sometimes!(mode != "unlucky", "lucky");
    assert_sometimes!(random::get_random().is_multiple_of(2), "heads");
    if mode != "lazy" {
        assert_reachable!("audited");
    }
    if mode == "rare" {
        assert_always_or_unreachable!(false, "rarely checked");
    }
    if mode == "trespass" {
        assert_unreachable!("the vault");
    }
    std::thread::sleep(std::time::Duration::from_secs(100));
}
