//! The checks of sets, counters, queues and locks: on planted anomalies, and on the histories of a correct server.

use sim::rand::Sequence;
use sim::search::{
    CountCall, Counts, Delivery, History, JsonHistory, LockCall, Locks, QueueCall, Queues, SetCall,
    Sets, Specification,
};
use sim::time::sleep;

use crate::clients::{Clients, Event, Recorder};
use crate::common::{assert_contains, ms};

/// Records steps such as `a add 1; a ok`. Each has a process, an operation or an outcome, and perhaps a value.
fn record(history: &JsonHistory, script: &str) {
    for step in script.split("; ") {
        let mut words = step.splitn(3, ' ');
        let (process, verb) = (words.next().unwrap(), words.next().unwrap());
        let value = words.next().map_or(String::new(), |it| format!(r#","value":{it}"#));
        let kind = match verb {
            "ok" | "fail" | "info" => format!(r#""{verb}""#),
            _ => format!(r#""invoke","f":"{verb}""#),
        };
        let line = format!(r#"{{"process":"{process}","type":{kind}{value}}}"#);
        history.record(line.as_bytes()).unwrap();
    }
}

/// Checks that each script passes if no part of a report is given, and otherwise fails with those parts.
#[track_caller]
fn assert_verdicts(check: &str, start: &str, cases: &[(&str, &[&str])]) {
    for (script, parts) in cases {
        let history = JsonHistory::new(check).unwrap();
        record(&history, &format!("{start}{script}"));
        match history.check() {
            Ok(()) => assert!(parts.is_empty(), "{script} has passed"),
            Err(error) => {
                assert!(!parts.is_empty(), "{script}: {error}");
                parts.iter().for_each(|part| assert_contains(&error, part));
            }
        }
    }
}

#[test]
fn a_register_must_be_both_written_and_read() {
    let cases: &[(&str, &[&str])] = &[
        ("a write 1; a ok; a read; a ok 1", &[]),
        ("a write 1; a ok; a read; a ok \"1\"", &["not linearizable"]),
        ("a write 1; a ok; a read; a info", &["no read has succeeded"]),
        ("a write 1; a fail; a read; a ok null", &["no write has been acknowledged"]),
    ];
    assert_verdicts("register", "", cases);
}

#[test]
fn a_set_loses_nothing_and_invents_nothing() {
    let cases: &[(&str, &[&str])] = &[
        ("a read; a ok [1]", &[]),
        ("a read; a ok []; a read; a ok [1]", &[]),
        ("b add 2; a read; a ok [1,2]", &[]),
        ("b add 2; b info; a read; a ok [1]", &[]),
        ("b add 2; b fail; b add 2; b ok; a read; a ok [1,2]", &[]),
        (
            "b add 2; b ok; a read; a ok [2]",
            &["that was acknowledged", "add 1 to the set", ": [1]"],
        ),
        ("b add 2; a read; a ok [1,2]; a read; a ok [1]", &["lost an element that was read"]),
        ("a read; a ok [1,9]; a read; a ok [1]", &["nobody has added", "this has 9"]),
        ("a read; a ok [1,2]; a add 2; a ok", &["nobody has added"]),
        (
            "b add 2; b fail; a read; a ok [1,2]",
            &["whose add has failed", "add 2 to the set fails"],
        ),
        ("a read; a info", &["a set is not read at the end"]),
        ("b add 2; a read; b ok; a ok [1,2]", &["a set is not read at the end", "add 2"]),
    ];
    assert_verdicts("set", "a add 1; a ok; ", cases);
}

#[test]
fn a_counter_stays_within_what_its_adds_allow() {
    let cases: &[(&str, &[&str])] = &[
        ("a read; a ok 0; a read; a ok 5", &[]),
        ("b add 2; c add -3; a read; a ok 7", &[]),
        ("b add 2; c add -3; a read; a ok 7; a read; a ok 2", &[]),
        ("b add 2; c add -3; a read; a ok 1", &["lower than its adds allow", "from 2 to 7"]),
        ("b add 2; b fail; a read; a ok 7", &["higher than its adds allow", "should be 5"]),
        ("a read; a ok 6; a add 1; a ok; a read; a ok 6", &["higher", "from 0 to 5"]),
        ("a read; a ok 6; b add 1", &["higher"]),
        ("b add 2; a read; a ok 7; a read; a ok 5", &["lost an add that was read"]),
        ("a read; a ok 5; a add 1; a ok", &["a counter is not read at the end"]),
    ];
    assert_verdicts("counter", "a add 5; a ok; ", cases);
}

#[test]
fn a_queue_delivers_as_it_has_promised() {
    let start = "a enqueue 1; a ok; a enqueue 2; a ok; ";
    let take =
        |items: &str| Vec::from_iter(items.split(' ').map(|it| format!("a dequeue; a ok {it}")));
    let [all, lost, twice, swapped, invented, unfinished] =
        ["1 2 null", "2 null", "1 1 2 null", "2 1 null", "1 2 3 null", "1 2"]
            .map(|items| take(items).join("; "));
    for (check, if_twice, if_swapped) in [
        ("at-least-once-queue", &[][..], &[][..]),
        ("queue", &["an item twice", "dequeue 1 from"], &[]),
        ("fifo-queue", &["an item twice"], &["out of order", "dequeue 2 from the queue\n    ^"]),
    ] {
        let cases: &[(&str, &[&str])] = &[
            (&all, &[]),
            (&lost, &["has lost an item", "enqueue 1 in the queue", "1 item: [1]"]),
            (&format!("b dequeue; {lost}"), &[]),
            ("b dequeue; a dequeue; a ok null", &["2 items: [1, 2]", "can have taken only 1"]),
            (&twice, if_twice),
            (&swapped, if_swapped),
            (&format!("b dequeue; {lost}; b ok 1"), &[]),
            (&invented, &["nobody has enqueued"]),
            (&format!("b enqueue 3; {invented}"), &[]),
            (&format!("b enqueue 3; b fail; {invented}"), &["whose enqueue has failed"]),
            (&unfinished, &["a queue is not emptied at the end"]),
            (&format!("b enqueue 1; {all}"), &["an item is enqueued twice"]),
        ];
        assert_verdicts(check, start, cases);
    }
}

#[test]
fn a_lock_has_one_holder_at_a_time() {
    let again = "a release; a info; a acquire; a ok; b acquire; b ok";
    let cases: &[(&str, &[&str])] = &[
        ("b acquire; b fail; c acquire; c info; a acquire; a ok", &[]),
        ("b acquire; a release; b ok; a ok", &[]),
        ("b acquire; b ok; a release; a ok", &["hold a lock at once", "\"a\"\n    ^ this has not"]),
        ("c release; c ok; b acquire; b ok", &["hold a lock at once"]),
        (again, &[]),
        (&format!("{again}; b release; b ok; a acquire; a ok; b acquire; b ok"), &["at once"]),
    ];
    assert_verdicts("lock", "a acquire; a ok; ", cases);
}

#[sim::test]
async fn a_lease_lasts_from_its_call() {
    for (wait, is_right) in [(39, false), (40, true)] {
        let history = JsonHistory::new("lock").unwrap();
        record(&history, "a acquire 100; late acquire 10");
        sleep(ms(60)).await;
        record(&history, "a ok; late ok");
        sleep(ms(wait)).await;
        record(&history, "b acquire; b ok");
        assert_eq!(history.check().is_ok(), is_right);
    }
}

/// Records a run of a correct server, with timeouts and refusals.
fn run<S: Specification<Input: Clone>>(
    (seed, operations): (u64, u64),
    draw: impl Fn(&mut Sequence, u64) -> S::Input,
) -> (History<S>, S) {
    let (mut recorder, mut random) = (Recorder::default(), Sequence::new(seed, "checks"));
    // Unknown outcomes excuse much, so half of the runs have none.
    let unknown = if seed.is_multiple_of(2) { 0.1 } else { 0.0 };
    let clients = Clients { refused: 0.1, ..Clients::new(2 + seed % 5, operations, unknown) };
    let server = clients.run(&mut random, draw, |event: Event<S>| recorder.record(event));
    (recorder.history, server)
}

/// The seeds and lengths of many short runs, and of one long one.
fn runs() -> impl Iterator<Item = (u64, u64)> {
    (0..200).map(|seed| (seed, 100)).chain([(200, 100_000)])
}

/// Lets the server answer one more call, and returns the answer.
fn ask<S: Specification<Output: Clone>>(
    history: &History<S>,
    server: &mut S,
    input: S::Input,
) -> S::Output {
    let output = server.apply(&input);
    history.call(input).returned(output.clone());
    output
}

#[test]
fn correct_sets_pass() -> Result<(), sim::Error> {
    for size @ (_, length) in runs() {
        let (history, mut server) = run::<Sets<u64, u64>>(size, |random, number| {
            let key = random.below(2);
            if random.below(length) < 5 { SetCall::Read(key) } else { SetCall::Add(key, number) }
        });
        let mut set = [0, 1].map(|key| ask(&history, &mut server, SetCall::Read(key)))[1].clone();
        history.check_nothing_lost()?;
        set.pop_first();
        history.call(SetCall::Read(1)).returned(set);
        let error = history.check_nothing_lost().unwrap_err().to_string();
        assert!(error.contains("a set has lost") && error.len() < 1_000, "{error}");
    }
    Ok(())
}

#[test]
fn correct_counters_pass() -> Result<(), sim::Error> {
    for size @ (seed, _) in runs() {
        let (history, mut server) = run::<Counts<u64>>(size, |random, _| match random.below(3) {
            0 => CountCall::Read(random.below(2)),
            _ => CountCall::Add(random.below(2), random.below(5) as i64 - seed as i64 % 3),
        });
        (0..2).for_each(|key| _ = ask(&history, &mut server, CountCall::Read(key)));
        history.check_nothing_lost()?;
    }
    Ok(())
}

#[test]
fn correct_queues_pass() -> Result<(), sim::Error> {
    for size in runs() {
        let (history, mut server) = run::<Queues<u64, u64>>(size, |random, number| {
            let key = random.below(2);
            if random.below(5) < 2 {
                QueueCall::Dequeue(key)
            } else {
                QueueCall::Enqueue(key, number)
            }
        });
        for key in 0..2 {
            while ask(&history, &mut server, QueueCall::Dequeue(key)).is_some() {}
        }
        history.check_delivery(Delivery::InOrder)?;
    }
    Ok(())
}

#[test]
fn correct_locks_pass() -> Result<(), sim::Error> {
    for size in runs() {
        let (history, _) = run::<Locks<u64, u64>>(size, |random, _| {
            let (key, holder) = (random.below(2), random.below(3));
            if random.below(2) == 0 {
                LockCall::Acquire(key, holder)
            } else {
                LockCall::Release(key, holder)
            }
        });
        history.check_exclusion()?;
    }
    Ok(())
}

#[test]
fn a_lock_server_that_forgets_is_caught() {
    let (history, mut server) = (History::new(), Locks::<u64, u64>::default());
    for number in 0..60 {
        if number == 50 {
            history.check_exclusion().unwrap();
            server = Locks::default();
        }
        ask(&history, &mut server, LockCall::Acquire(0, number % 3));
    }
    assert_contains(
        history.check_exclusion().unwrap_err(),
        "acquire 0 as 2\n    ^ yet this is granted",
    );
}
