//! Wrong files and wrong calls, and files that only look unusual.

use crate::project::{Project, run_once};

const HOST: &str = "[hosts.a]\nrun = 'true'\n";

#[test]
fn a_mistake_is_shown_with_its_line_and_the_nearest_key() {
    let outcome = run_once("\n[hosts.server]\nstrat = \"sleep 1\"\n").expect(2, &[]);
    let expected = "error: cluster.toml:4:1: unknown key `strat` in [hosts.server]\n  4 | strat = \"sleep 1\"\n    | ^^^^^\n\
                    did you mean `start`?\n";
    assert_eq!(outcome.text, expected);
}

#[test]
fn each_mistake_has_its_place_and_its_cause() {
    // Each text begins at line 4, in the table of the host `a`.
    let cases = [
        ("seeds = 3", ":4:1:", "`seeds` belongs at the top of the file"),
        ("command = 'x'", ":4:1:", "did you mean `start`?"),
        ("colour = 1", ":4:1:", "use one of: count, files"),
        ("run = 'again'", ":4:1:", "duplicate key"),
        ("start = sleep", ":4:9:", "not valid TOML"),
        ("start = \u{201c}a\u{201d}", ":4:9:", "a curly quote"),
        ("start = 'a\u{a0}b'", ":4:9:", "a no-break space"),
        ("start = 5", ":4:9:", "`start` must be text in quotes"),
        ("start = ''", ":4:9:", "this command is empty"),
        ("start = 'a \"b'", ":4:9:", "never closed"),
        ("start = 'a | b'", ":4:9:", "write sh -c"),
        (
            "check = '''\necho # Why.\n  false'''",
            ":4:9:",
            "the line `false` would be more arguments",
        ),
        ("setup = 'no-such-program'", ":4:9:", "on a, cannot run no-such-program"),
        ("check = ['sh', 'check.sh']", ":4:16:", "each item of a list is a whole command"),
        ("start = 'A=1 b'", ":4:9:", "put variables in the host's `env`"),
        ("start = 'a $HOTS'", ":4:9:", "did you mean `HOST`?"),
        ("count = '3'", ":4:9:", "from 1 to 250, without quotes"),
        ("count = -1", ":4:9:", "from 1 to 250"),
        ("count = 2\n[hosts.A2]", ":5:8:", "`A2` is taken"),
        ("[hosts.localhost]", ":4:8:", "is taken"),
        ("[hosts.'a b']", ":4:8:", "cannot be the name of a host"),
        ("files = ['cluster.tml']", ":4:10:", "did you mean `cluster.toml`?"),
        ("files = '/dev/null'", ":4:9:", "neither a regular file nor a folder"),
        ("mounts = '.:/proc/x'", ":4:10:", "cannot have files at /proc/x"),
        ("folder = 'here'", ":4:10:", "give an absolute path"),
        ("fail_on = ['ok', '(']", ":4:18:", "not a regular expression"),
        ("ready = 80", ":4:9:", "`{ port = 6379 }`"),
        ("ready = { prot = 80 }", ":4:11:", "did you mean `port`?"),
        ("ready_within = 30", ":4:16:", "give a time with its unit"),
        ("ready_within = '99999999999999999999s'", ":4:16:", "at most a year"),
        ("restart = 'always'", ":4:1:", "the host has no `start`"),
        ("after = 'a'", ":4:9:", "in a circle"),
        ("expose = '80:99999'", ":4:10:", "ports up to 65535"),
        ("disk.sector_size = 100", ":4:20:", "a power of two"),
        ("[chaos]\nhosts = 'a'", ":4:1:", "`for` is missing in [chaos]"),
        ("[chaos]\nfor = '1s'", ":4:1:", "no hosts to attack"),
        ("[chaos]\nfor = '1s'\nhosts = ['b']", ":6:10:", "there is no host `b`"),
        ("[chaos]\nfor = '1s'\nhosts = 'a'\nonly = 'crashes'", ":7:8:", "did you mean `crash`?"),
        ("[chaos]\nfor = '1s'\nhosts = 'a'\nonly = 'network'", ":7:8:", "need a second host"),
        ("[chaos]\nfor = '1s'\nhosts = 'a'\ndown_limit = 'minority'", ":7:14:", "fewer than three"),
        ("[chaos]\nfor = '1h'\nhosts = 'a'\nmean_gap = '1ms'", ":7:12:", "more than 10000 faults"),
        ("[network]\nloss = 5", ":5:8:", "a probability from 0 to 1"),
        ("[network]\nloss = nan", ":5:8:", "a probability from 0 to 1"),
        ("[[links]]\nfrom = 'a'", ":4:1:", "`from` and `to`"),
    ];
    for (text, place, cause) in cases {
        run_once(&format!("{HOST}{text}\n")).expect(2, &[&format!("cluster.toml{place}"), cause]);
    }
}

#[test]
fn a_missing_program_is_a_mistake_in_a_sweep_with_faults_and_in_a_live_run() {
    let project =
        Project::new("version = 1\nhosts.a.check = 'no-such'\nchaos = { for = '1s', hosts = 'a' }");
    project.run("twinclock run --seeds 2").expect(2, &["error: cluster.toml:2:17:", "install it"]);
    project.write("cluster.toml", "version = 1\nhosts.a.start = 'no-such'");
    project.run("twinclock run --live").expect(2, &["error: cluster.toml:2:17:", "install it"]);
}

#[test]
fn a_command_may_have_comments_and_options_on_lines_of_their_own() {
    run_once("hosts.a.run = '''\n# Why.\necho a\n  --b # More.\n  'c'\n'''")
        .expect(0, &["| a --b c"]);
}

#[test]
fn a_file_needs_a_known_version_and_a_host() {
    for (text, cause) in [
        ("", "begin the file with `version = 1`"),
        ("version = 2\nnew_key = 1", "cluster.toml:1:11: this release reads only version 1"),
        ("version = 1", "`hosts` is missing"),
        ("version = 1\n[hosts.a]\nrun = []", "no host runs anything"),
        ("version = 1\n[hosts]\nrun = 'true'", "give the host a name"),
        ("version = 1\nhistory = 'registers'\n[hosts.a]", "did you mean `register`?"),
    ] {
        Project::new(text).run("twinclock run").expect(2, &[cause]);
    }
}

#[test]
fn a_file_from_windows_gives_the_same_commands_and_other_encodings_are_refused() {
    let text = "version = 1\n[hosts.a]\nrun = '''\necho \"\u{e9}\n\" \\\n  b'''\n";
    let project = Project::new(text);
    let plain = project.run("twinclock run --dry-run").expect(0, &["echo '\u{e9}\n' b\n"]).text;
    project.write("cluster.toml", format!("\u{feff}{}", text.replace('\n', "\r\n")));
    assert_eq!(project.run("twinclock run --dry-run").text, plain);
    project.write("cluster.toml", Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
    project.run("twinclock run").expect(2, &["cluster.toml:1: this is not text in UTF-8"]);
    project.write("cluster.toml", Vec::from_iter(text.chars().map(|it| it as u8)));
    project.run("twinclock run").expect(2, &["cluster.toml:4: this is not text in UTF-8"]);
    project.run("twinclock run /dev/zero").expect(2, &["more than 100000 bytes"]);
}

#[test]
fn a_wrong_call_exits_with_2_and_changes_nothing() {
    let text = format!("version = 1\nenv.MODE = 'a'\n{HOST}");
    let project = Project::new(&text);
    for (line, cause) in [
        ("twinclock", "Usage:"),
        ("twinclock run other.toml", "there is no file other.toml"),
        ("twinclock run --seeds 0", "--seeds"),
        ("twinclock run --budget 5", "give a time with its unit"),
        ("twinclock run --shard 0/2", "K from 1 to N"),
        ("twinclock run --shard 1/2 --seed 3", "only one run"),
        ("twinclock run --set MOOD=b", "did you mean `MODE`?"),
        ("twinclock run --case missing.case", "\"missing.case\" for --case"),
        ("twinclock run --json cluster.toml", "--json would replace cluster.toml"),
        ("twinclock run other.toml --junit cluster.toml", "--junit would replace cluster.toml"),
        ("twinclock merge --json cluster.toml a.json", "--json would replace cluster.toml"),
        ("twinclock run --json report --junit report", "the same file"),
        ("twinclock run --out cluster.toml", "is not a folder"),
        ("twinclock run --junit cluster.toml/report.xml", "could not write"),
        ("SIM_SEEDS=many twinclock run", "SIM_SEEDS"),
        ("twinclock init", "exists already"),
    ] {
        project.run(line).expect(2, &[cause]);
    }
    assert_eq!(project.read("cluster.toml"), text);
}

#[test]
fn the_manuals_files_are_valid() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/cluster-file.md"))
            .unwrap();
    let files =
        Vec::from_iter(manual.split("```toml\n").skip(1).map(|it| it.split("```").next().unwrap()));
    assert!(files.len() >= 3);
    for text in files {
        let project = Project::new(text);
        project.write("check.sh", "");
        project.run("twinclock run --dry-run").expect(0, &["as user 1000"]);
    }
}

#[test]
fn bash_completes_options_with_the_printed_script() {
    let project = Project::empty();
    let complete = "source <(twinclock completions bash); COMP_WORDS=(twinclock run --ju); COMP_CWORD=2; \
                    _twinclock twinclock --ju run; echo \"${COMPREPLY[@]}\"";
    assert_eq!(project.run(&format!("bash -c '{complete}'")).text, "--junit\n");
    project.run("twinclock run --help").expect(0, &["--shard <K/N>", "exit status"]);
}
