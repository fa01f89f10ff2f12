//! The JSON and JUnit reports.

use crate::project::{LOTTERY, Project, fixture};

#[test]
fn the_counts_of_a_sweep_are_those_of_its_seeds_run_alone() {
    let project = Project::new(LOTTERY);
    project.run("twinclock run --keep-going --json all.json").expect(1, &["for 2 causes"]);
    let alone =
        Vec::from_iter((0..12).map(|seed| project.run(&format!("twinclock run --seed {seed}"))));
    let report = project.json("all.json");
    assert_eq!(report["failed_runs"], alone.iter().filter(|it| it.status == 1).count());
    for failure in report["failures"].as_array().unwrap() {
        let summary = failure["summary"].as_str().unwrap();
        let seeds = Vec::from_iter((0..12).filter(|&seed| alone[seed].text.contains(summary)));
        assert_eq!((&failure["runs"], &failure["seed"]), (&seeds.len().into(), &seeds[0].into()));
        project.run(failure["command"].as_str().unwrap()).expect(1, &[summary]);
    }
}

#[test]
fn a_programs_text_stays_text_in_json_xml_and_the_page() {
    let project = Project::new(
        r#"version = 1
        hosts.a.run = '''sh -c 'printf "</failure><script>&\"]]>\033\377"; exit 1' '''"#,
    );
    project.run("twinclock run --json new/report.json --junit new/report.xml").expect(1, &[]);
    let summary =
        project.json("new/report.json")["failures"][0]["summary"].as_str().unwrap().to_string();
    assert!(summary.ends_with(": </failure><script>&\"]]>\x1b\u{fffd}"), "{summary}");
    assert!(!project.read("twinclock-out/cluster.html").contains("<script>"));

    let xml = project.read("new/report.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let named = |name| Vec::from_iter(document.descendants().filter(|it| it.has_tag_name(name)));
    let (suite, failure) = (named("testsuite")[0], named("failure")[0]);
    assert_eq!([suite.attribute("tests"), suite.attribute("failures")], [Some("1"); 2]);
    assert_eq!(failure.attribute("message").unwrap(), summary.replace('\x1b', "\\u{1b}"));
    assert!(failure.text().unwrap().contains("twinclock run cluster.toml --seed 0"));
}

#[test]
fn a_sweep_that_passes_is_one_test_case_without_a_failure() {
    let project = Project::new("version = 1\nseeds = 2\nhosts.a.run = 'true'");
    project.run("twinclock run --junit report.xml").expect(0, &[]);
    let xml = project.read("report.xml");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let tags = Vec::from_iter(
        document.descendants().filter(|it| it.is_element()).map(|it| it.tag_name().name()),
    );
    assert_eq!(tags, ["testsuites", "testsuite", "testcase", "system-out"]);
}

#[test]
fn a_report_of_version_1_is_still_read_and_a_later_one_is_refused() {
    let (project, text) =
        (Project::empty(), std::fs::read_to_string(fixture("report-1.json")).unwrap());
    project.write("old.json", &text);
    project.run("twinclock merge old.json --json again.json").expect(1, &["to 1 fault", "--case"]);
    for (key, value) in project.json("old.json").as_object().unwrap() {
        assert_eq!(&project.json("again.json")[key], value, "{key}");
    }
    project.write("new.json", text.replace("\"version\": 1", "\"version\": 2"));
    project.run("twinclock merge new.json").expect(2, &["new.json has version 2"]);
}

#[test]
fn a_wrong_file_leaves_no_old_report_that_says_all_has_passed() {
    let project = Project::new("version = 1\nseeds = 2\nhosts.a.run = 'true'");
    let line = "twinclock run --json report --junit other";
    project.run(line).expect(0, &[]);
    project.write("cluster.toml", "version = 1\nhosts.a.rnu = 'true'");
    project.run(line).expect(2, &["did you mean `run`?"]);
    assert_eq!([project.read("report"), project.read("other")], ["", ""]);
}
