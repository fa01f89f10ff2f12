//! Compares what libc calls give in a simulated process with what they give on the real kernel.

/// Returns the result of a libc call, or the negative of its `errno` if it failed.
pub fn outcome(result: impl TryInto<i64, Error: std::fmt::Debug>) -> i64 {
    match result.try_into().unwrap() {
        -1 => -i64::from(std::io::Error::last_os_error().raw_os_error().unwrap()),
        result => result,
    }
}

/// Runs `script` on the real kernel and in a simulated process, and compares the lines that it returns.
pub async fn same_as_the_kernel(script: impl Fn() -> Vec<String> + Send + 'static) {
    let expected = script();
    assert_same_lines(&expected, &sim::process::run(script).await, "the model");
}

/// Checks that the lines of `who` are those of the kernel, and shows what led to the first that differs.
pub fn assert_same_lines(expected: &[String], found: &[String], who: &str) {
    if let Some(at) = expected.iter().zip(found).position(|(kernel, ours)| kernel != ours) {
        let start = expected[..at].iter().rposition(|line| line.starts_with("seed")).unwrap_or(0);
        let before = expected[start..at].join("\n");
        panic!("after\n{before}\nthe kernel: {}\n{who}: {}", expected[at], found[at]);
    }
    assert!(!expected.is_empty() && expected.len() == found.len());
}
