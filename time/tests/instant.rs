//! Arithmetic and printing of instants.

use std::time::Duration;

use twinclock_time::Instant;

#[test]
fn arithmetic_saturates_at_both_ends() {
    let second = Instant::ZERO + Duration::from_secs(1);
    assert_eq!(second.as_nanos(), 1_000_000_000);
    assert_eq!(second + Duration::MAX, Instant::MAX);
    assert_eq!(second + Duration::from_nanos(u64::MAX - 1), Instant::MAX);
    assert_eq!(second - Duration::MAX, Instant::ZERO);
    assert_eq!(Instant::ZERO - second, Duration::ZERO);
    assert_eq!(second.checked_add(Duration::MAX), None);
    assert_eq!(second.checked_sub(Duration::from_secs(2)), None);
    assert_eq!(Instant::ZERO.checked_duration_since(second), None);
}

#[test]
fn instants_print_exactly() {
    assert_eq!(Instant::from_nanos(12_500_000_001).to_string(), "12.500000001s");
    assert_eq!(format!("{:>7.1}", Instant::from_nanos(12_500_000_001)), "  12.5s");
    assert_eq!(format!("{:>7.1}|{}", Instant::MAX, Instant::ZERO), "  never|0s");
}
