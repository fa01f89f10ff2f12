//! The allocator's memory stays right while the simulator's thread runs in the OS processes of executables.
#![cfg(target_arch = "x86_64")]

use std::time::Duration;

use sim::process::Command;

#[sim::test(isolated, strict)]
async fn blocks_keep_their_bytes_and_new_ones_are_zero_in_every_os_process() {
    let mut blocks = vec![(1, vec![1; 3 << 20])];
    let _tickers = ["0.003", "0.007"].map(|pause| {
        let script = format!("for i in $(seq 150); do sleep {pause}; done");
        Command::new("sh").args(["-c", &script]).kill_on_drop(true).spawn().unwrap()
    });
    for step in 0..400 {
        sim::time::sleep(Duration::from_millis(1)).await;
        let mut bytes = vec![0; 1 << sim::rand::rng().below(24)];
        assert!(bytes.iter().step_by(4096).all(|&byte| byte == 0));
        bytes.fill(step as u8);
        blocks.push((step as u8, bytes));
        if blocks.len() > 12 {
            let (byte, bytes) = blocks.swap_remove(sim::rand::rng().below(12) as usize);
            assert!(bytes.iter().step_by(4096).all(|&it| it == byte));
        }
    }
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert!(maps.lines().any(|line| line.contains(" rw-s ") && line.contains("twinclock-shared")));
}
