//! Tests of case files: a written case reads back the same, however an editor then saves it.

use std::time::Duration;

use twinclock_executor::rand::Sequence;
use twinclock_executor::time::Instant;
use twinclock_search::Case;
use twinclock_search::case::{
    Absence, Branch, Build, Draws, Firings, Milestone, Moment, Order, Place, Preemption,
    Reordering, Source, Steps, parse_duration,
};

const STORED: &str = include_str!("../../../tests/search/version-1.case");
const STORED_2: &str = include_str!("../../../tests/search/version-2.case");

fn load(name: &str, bytes: &[u8]) -> Result<Case, String> {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, bytes).unwrap();
    Case::load(&path)
}

#[test]
fn version_1_is_read_whole() {
    assert_eq!(Case::parse(STORED).unwrap().to_string(), STORED.split_once('\n').unwrap().1);
}

#[test]
fn version_2_is_read_whole() {
    assert_eq!(Case::parse(STORED_2).unwrap().to_string(), STORED_2.split_once('\n').unwrap().1);
}

#[test]
fn a_case_is_written_with_the_lowest_version_that_can_express_it() {
    assert_eq!(Case::parse(&STORED.replace("case 1", "case 2")), Case::parse(STORED));
    for fault in STORED_2.lines().filter(|line| line.starts_with("after")) {
        let text = format!("twinclock case 2\nseed 0\norder fixed\n{fault}\nend\n");
        assert_eq!(Case::parse(&text).unwrap().to_string(), text);
        let error = Case::parse(&text.replace("case 2", "case 1")).unwrap_err();
        assert!(error.starts_with(&format!("`{fault}` needs version 2")), "{error}");
    }
}

#[test]
fn a_mistake_in_a_preemption_is_named() {
    for (right, wrong, problem) in [
        ("turns 4", "turns 0", "\"0\" is not a number from 1 to 1000"),
        ("point 3", "point 0", "\"0\" is not a whole number from 1 up"),
        ("thread 1001", "thread -1", "\"-1\" is not a thread's id"),
        ("2ms thread 1000 point 1", "0s thread 1001 point 3", "this point has a line already"),
        ("instrumented release", "instrumented fast", "is not one of `debug`, `release`"),
    ] {
        let error = Case::parse(&STORED_2.replace(right, wrong)).unwrap_err();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn any_numbers_times_and_labels_come_back() {
    let characters = Vec::from_iter("a \"\\#\n\r\t\0é\u{201c}\u{201d}\u{2028}\u{feff}🙂".chars());
    for seed in 0..2_000 {
        let random = &mut Sequence::new(seed, "case");
        let number = |random: &mut Sequence| (random.below(u64::MAX) >> random.below(64)).max(1);
        let text = |random: &mut Sequence| {
            let length = random.below(6);
            String::from_iter(
                (0..length).map(|_| characters[random.below(characters.len() as u64) as usize]),
            )
        };
        let time = |random: &mut Sequence| Instant::from_nanos(number(random));
        let mut case = Case::parse(STORED).unwrap();
        for fault in case.faults.iter_mut().flatten() {
            (fault.after, fault.length) =
                [(); 2].map(|()| Duration::from_nanos(number(random))).into();
            fault.hosts = vec![["on", "and", "to", "x.y-1"][random.below(4) as usize].into()];
        }
        let reordering =
            Reordering { time: time(random), choice: number(random), pick: 3, what: text(random) };
        let steps = [Steps::Given(number(random)), Steps::Guessed, Steps::GuessedWithDrops];
        let pct = Order::priorities(7, steps[random.below(3) as usize]).unwrap();
        let orders = [Order::Fixed, Order::Shuffled, pct, Order::Listed(vec![reordering])];
        let sites = [Firings::Drawn, Firings::At([number(random), number(random)].into())];
        let after = Milestone { label: text(random), count: number(random), time: time(random) };
        let moment =
            Moment { time: time(random), draws: random.below(3), choices: random.below(3) };
        let [stream, host] = [(); 2].map(|()| (random.below(2) == 0).then(|| text(random)));
        let source = Source { stream, host };
        let values = [(); 8].map(|()| random.below(2) * (u64::MAX >> (63 * random.below(2))));
        let absences = [Absence::Turns(1_000), Absence::Time(Duration::from_nanos(number(random)))];
        let absence = absences[random.below(2) as usize];
        let preemption =
            Preemption { time: time(random), thread: i32::MAX, point: number(random), absence };
        let case = Case {
            test: Some(text(random)),
            seed: number(random),
            order: orders[random.below(4) as usize].clone(),
            faults: case.faults.filter(|_| random.below(4) > 0),
            firings: (random.below(4) > 0).then(|| sites.map(|it| (text(random), it)).into()),
            branches: [Place::Milestone(after), Place::Moment(moment)]
                .map(|at| Branch { at, salt: number(random) })
                .into(),
            draws: Draws([(source, values.into())].into()),
            build: [Build::Any, Build::Debug, Build::Release][random.below(3) as usize],
            preemptions: [None, Some(Vec::new()), Some(vec![preemption])][random.below(3) as usize]
                .clone(),
            ..Case::default()
        };
        assert_eq!(Case::parse(&case.to_string()).as_ref(), Ok(&case), "{case}");
    }
}

#[test]
fn it_may_be_saved_and_spaced_in_other_ways() {
    let wide =
        Vec::from_iter(format!("\u{feff}{STORED}").encode_utf16().flat_map(u16::to_le_bytes));
    let texts = [
        STORED.replace('\n', "\r\n"),
        format!("# the run fails: it read \0\0\n{STORED}"),
        STORED.replace('\n', "  # a note\n\n\t"),
        format!("\u{feff}{}", STORED.trim_end()),
        STORED
            .replace("ms ", " ms\t")
            .replace(", ", ",")
            .replace("after", "AFTER")
            .replace('µ', "u"),
        STORED.replace("\"stored\"", "\u{201c}stored\u{201d}").replace("3600s", "1h"),
    ];
    for bytes in texts.map(String::into_bytes).iter().chain([&wide]) {
        assert_eq!(load("saved.case", bytes), Case::parse(STORED));
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    let ends = (0..STORED.trim_end().len()).filter(|&end| STORED.is_char_boundary(end));
    ends.for_each(|end| assert!(Case::parse(&STORED[..end]).is_err(), "at {end}"));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (right, wrong, problem) in [
        ("case 1", "case 3", "its format is version 3, and this release reads up to 2"),
        ("seed 41", "seed 41\nseed 42", "on line 5, `seed` is given a second time"),
        ("seed 41", "seed -1", "on line 4, \"-1\" is not a whole number"),
        ("order listed", "order fixed", "`reorder` lines, which need `order listed`"),
        ("after 80ms", "after 80", "on line 16, \"80\" is not a duration"),
        ("1.5s", "1,5s", "on line 20, \"1,5s\" is not a duration"),
        (
            "1.5s",
            "18446744073709551615s1000ms",
            "on line 20, \"18446744073709551615s1000ms\" is not a",
        ),
        ("order listed", "order pct 3 steps 0", "\"0\" is not a whole number from 1 up"),
        ("20%", "120%", "on line 11, \"120%\" is not a whole percentage"),
        ("crash a, b", "crash a b", "on line 14, \"b\" is not expected here"),
        ("\nend", "\nend\nkill a", "on line 26, there is more after `end`"),
    ] {
        let error = Case::parse(&STORED.replace(right, wrong)).unwrap_err();
        assert!(error.contains(problem), "{error}");
    }
    assert!(load("binary.case", &[0x80, 0, 1]).unwrap_err().contains("not text in UTF-8"));
    assert!(load("unmarked.case", b"t\0w\0").unwrap_err().contains("not text in UTF-8"));
}

#[test]
fn a_mistake_in_a_list_of_draws_is_named() {
    for (lines, problem) in [
        ("draws", "it ends where a whole number"),
        ("draws 1 x", "\"x\" is not a whole number"),
        ("draws 1*0", "\"1*0\" is not a whole number"),
        ("draws of dice 1", "\"dice\" is not a text in double quotes"),
        ("draws 1\ndraws 2", "on line 4, these draws have a line already"),
        ("draws 0*18446744073709551615", "at most 10000 draws"),
        ("draws 0*10000\ndraws on \"a\" 1", "on line 4, a case may list at most 10000 draws"),
    ] {
        let error = Case::parse(&format!("twinclock case 2\nseed 0\n{lines}\nend")).unwrap_err();
        assert!(error.contains(problem), "{error}");
    }
    let error = Case::parse("twinclock case 1\nseed 0\ndraws 1\nend").unwrap_err();
    assert!(error.starts_with("`draws` needs version 2"), "{error}");
}

#[test]
fn durations_are_read_as_humantime_reads_them() {
    let pieces =
        ["1", "20", "0.5", "999999999", "s", "ms", "ns", "\u{b5}s", "h", "min", "x", " ", "."];
    let mut valid = 0;
    for seed in 0..20_000 {
        let random = &mut Sequence::new(seed, "duration");
        let count = random.below(6);
        let text = String::from_iter(
            (0..count).map(|_| pieces[random.below(pieces.len() as u64) as usize]),
        );
        assert_eq!(parse_duration(&text), humantime::parse_duration(&text).ok(), "{text:?}");
        valid += usize::from(parse_duration(&text).is_some());
    }
    assert!(valid > 500);
}
