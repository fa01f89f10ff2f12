//! Running a function of this program as an executable, on the real kernel and on a simulated host.

use std::process::{Output, Stdio};

use sim::net::Network;
use sim::process::Command;

/// The variable that makes this program call a function in place of `main`. It is the function's distance from
/// `enter`.
const FUNCTION: &str = "SAME_AS_LINUX";

#[used]
#[unsafe(link_section = ".init_array")]
static ENTER: extern "C" fn() = enter;

extern "C" fn enter() {
    let Ok(distance) = std::env::var(FUNCTION) else { return };
    let address = (ENTER as usize).wrapping_add(distance.parse().unwrap());
    let main = unsafe {
        std::env::remove_var(FUNCTION);
        libc::signal(libc::SIGPIPE, libc::SIG_IGN);
        // Whatever has started the tests, such as `flock` or `make`, may have left descriptors open.
        libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0);
        libc::umask(0o022);
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        std::mem::transmute::<usize, fn()>(address)
    };
    std::process::exit(std::panic::catch_unwind(main).map_or(101, |()| 0));
}

/// Returns the variables of the test that its functions get too.
fn settings() -> impl Iterator<Item = (String, String)> {
    std::env::vars().filter(|(name, _)| name.starts_with("LINUX_SCRIPT"))
}

/// Returns the seeds of a test's random scripts. `LINUX_SCRIPTS` sets their number, and `LINUX_SCRIPT` picks one.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    setting("LINUX_SCRIPT").map_or(0..setting("LINUX_SCRIPTS").unwrap_or(usual), |it| it..it + 1)
}

fn run_natively(main: fn()) -> Output {
    // The name is not random, since each isolated run has the same entropy.
    let folder = tempfile::Builder::new()
        .prefix(&format!("native-{}", std::process::id()))
        .tempdir()
        .unwrap();
    let mut command = std::process::Command::new("/proc/self/exe");
    command.env_clear().envs(settings()).env("PATH", "/usr/bin:/bin").env("LANG", "C.UTF-8");
    command.env(FUNCTION, (main as usize).wrapping_sub(ENTER as usize).to_string());
    command.current_dir(&folder).stdin(Stdio::null()).output().unwrap()
}

async fn run_simulated(main: fn()) -> Output {
    let run = async move {
        sim::fs::create_dir_all("/tmp/work").await?;
        Command::function(main).envs(settings()).current_dir("/tmp/work").output().await
    };
    Network::new().host("host").spawn(run).await.unwrap().unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// Runs `main` on a new simulated host, in an empty folder. It must succeed. Returns its standard output.
pub async fn simulated(main: fn()) -> String {
    let Output { status, stdout, stderr } = run_simulated(main).await;
    assert!(status.success(), "it ended with {status}\n{}{}", text(&stdout), text(&stderr));
    text(&stdout)
}

/// Runs `main` natively and on a new simulated host, each in an empty folder, and compares their standard output and
/// their status. It must print something or end by a signal, and must not panic.
pub async fn same_as_linux(main: fn()) {
    let (linux, model) = (run_natively(main), run_simulated(main).await);
    let errors = format!(
        "Linux's stderr: {}\nthe model's stderr: {}",
        text(&linux.stderr),
        text(&model.stderr)
    );
    assert_ne!(linux.status.code(), Some(101), "it panicked on Linux\n{errors}");
    assert!(!linux.stdout.is_empty() || !linux.status.success(), "it printed nothing to compare");
    let [expected, found] = [linux, model].map(|it| {
        let status = it.status.to_string().replace(" (core dumped)", "");
        Vec::from_iter(text(&it.stdout).lines().map(String::from).chain([format!("({status})")]))
    });
    if let Some(at) = expected.iter().zip(&found).position(|(linux, model)| linux != model) {
        let start = expected[..at].iter().rposition(|line| line.starts_with("seed"));
        let before = expected[start.unwrap_or(at.saturating_sub(40))..at].join("\n");
        panic!("after\n{before}\nLinux:     {}\nthe model: {}\n{errors}", expected[at], found[at]);
    }
}
