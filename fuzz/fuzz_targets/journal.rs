//! Replays any bytes as a journal: as they are, and with their checksums made sound, so that changes
//! reach what lies behind those. Start it from the sample:
//!
//! ```sh
//! mkdir -p fuzz/corpus/journal && cp tests/journal/*.journal fuzz/corpus/journal
//! cargo fuzz run journal --sanitizer none -- -close_fd_mask=2 -malloc_limit_mb=128 -timeout=10
//! ```
#![no_main]

#[path = "../../tests/journal/framing.rs"]
mod framing;
#[path = "../../tests/journal/tour.rs"]
mod tour;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = std::env::temp_dir().join(format!("fuzz-{}.journal", std::process::id()));
    for journal in [bytes, &framing::journal(&framing::bodies(bytes))] {
        std::fs::write(&path, journal).unwrap();
        for is_lenient in [false, true] {
            if let Ok(runtime) =
                sim::Runtime::builder().replay(&path).lenient_replay(is_lenient).build()
            {
                let _ = runtime.block_on(tour::tour()).map_err(|error| error.to_string());
            }
        }
        std::fs::remove_file(&path).unwrap();
    }
});
