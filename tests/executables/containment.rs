//! The OS processes of executables: their walls, and that none outlives its run.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use sim::process::Command;
use sim::time::sleep;

use crate::command::shell;
use crate::common::{assert_contains, child, ms, run_ignored};

/// Returns the ids of the OS processes that the calling thread has started.
pub fn children() -> Vec<i32> {
    let list = fs::read_to_string("/proc/thread-self/children").unwrap();
    list.split_whitespace().map(|id| id.parse().unwrap()).collect()
}

#[sim::test(isolated, strict)]
async fn a_program_reaches_no_real_socket_or_process() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let mut bystander = std::process::Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let mut command = Command::function(|| {
        let [address, id] = [1, 2].map(|index| std::env::args().nth(index).unwrap());
        assert_eq!(TcpStream::connect(address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
        for id in
            [id.parse().unwrap(), -1].into_iter().filter(|&id| id != std::process::id() as i32)
        {
            assert_eq!(unsafe { libc::kill(id, libc::SIGKILL) }, -1);
        }
    });
    command.arg(listener.local_addr().unwrap().to_string()).arg(bystander.id().to_string());
    assert!(command.status().await.unwrap().success());
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert!(bystander.wait().unwrap().success());
}

#[sim::test(isolated, strict)]
async fn each_address_space_is_a_confined_os_process_that_ends_with_its_program() {
    let mut program = shell("sleep 1 & exec sleep 2").spawn().unwrap();
    sleep(ms(500)).await;
    // One more is the template.
    assert_eq!(children().len(), 3);
    let may_unshare = std::process::Command::new("unshare").args(["-Un", "true"]).output().unwrap();
    for id in children() {
        assert_contains(
            fs::read_to_string(format!("/proc/{id}/status")).unwrap(),
            "NoNewPrivs:\t1\nSeccomp:\t2\n",
        );
        let [own, its] = ["self".into(), id.to_string()]
            .map(|it| fs::read_link(format!("/proc/{it}/ns/net")).unwrap());
        assert_eq!(own != its, may_unshare.status.success());
    }
    program.wait().await.unwrap();
    sleep(ms(1)).await;
    assert_eq!(children().len(), 1);
}

/// Runs a program that loops for longer than any test waits.
#[sim::test(isolated)]
#[ignore = "other tests run it"]
async fn busy() {
    let mut command = Command::function(|| {
        std::thread::sleep(ms(100));
        while std::hint::black_box(true) {}
    });
    let mut program = command.spawn().unwrap();
    sleep(ms(50)).await;
    if std::env::var("MODEL").unwrap() == "kill the program" {
        let id = *children().last().unwrap();
        std::thread::spawn(move || unsafe { libc::kill(id, libc::SIGKILL) });
    } else {
        // Stations share the simulator's descriptors, so the test's pipe closes only once all of them have ended.
        eprintln!("started");
    }
    program.wait().await.unwrap();
}

fn start_busy(model: &str) -> std::process::Command {
    let mut command = child("containment::busy", model);
    command.arg("--ignored").env("SIM_SHRINK", "0").stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

#[test]
fn no_program_outlives_a_simulator_that_is_killed() {
    // Without a PID namespace, nothing else would end them.
    let without_namespace = || unsafe {
        const CAP_SYS_ADMIN: usize = 21;
        libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_ADMIN);
        Ok(())
    };
    let mut simulator = unsafe { start_busy("").pre_exec(without_namespace).spawn() }.unwrap();
    let mut errors = BufReader::new(simulator.stderr.take().unwrap());
    assert!((&mut errors).lines().any(|line| line.unwrap() == "started"));
    simulator.kill().and_then(|()| simulator.wait()).unwrap();
    errors.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn a_program_that_is_killed_from_outside_fails_the_run() {
    let output = start_busy("kill the program").output().unwrap();
    assert!(!output.status.success());
    assert_contains(String::from_utf8_lossy(&output.stderr), "was killed from outside the run");
}

#[test]
fn a_kernel_without_user_dispatch_is_an_error_that_says_so() {
    let refuse_dispatch = || unsafe {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let (load, unless) = (libc::BPF_LD | libc::BPF_ABS, libc::BPF_JMP | libc::BPF_JEQ);
        let mut filter = [
            step(load, 0, 0),
            step(unless, 3, libc::SYS_prctl as u32),
            step(load, 0, 16),
            step(unless, 1, 59),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EINVAL as u32),
            step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog { len: 6, filter: filter.as_mut_ptr() };
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize);
        libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER as usize, &raw const program);
        Ok(())
    };
    let output = unsafe { start_busy("").pre_exec(refuse_dispatch).output() }.unwrap();
    assert!(!output.status.success());
    assert_contains(String::from_utf8_lossy(&output.stderr), "has no syscall user dispatch");
}

/// Runs a script once the machine's limit of this kind has been reached.
#[sim::test(isolated)]
#[ignore = "another test runs it"]
async fn at_a_limit() {
    let setting = std::env::var("LIMIT").unwrap();
    let (kind, script) = setting.split_once(' ').unwrap();
    // Linux does not limit the processes of root.
    if kind == "processes" && unsafe { libc::getuid() } == 0 {
        assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, 65534, 65534, 65534) }, 0);
    }
    let mut program = shell(&format!("sleep 1; {script}; true")).spawn().unwrap();
    sleep(ms(500)).await;
    let (resource, ids) = match kind {
        "processes" => (libc::RLIMIT_NPROC, children()),
        _ => (libc::RLIMIT_NOFILE, vec![0]),
    };
    for id in ids {
        let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        assert_eq!(unsafe { libc::prlimit(id, resource, &none, std::ptr::null_mut()) }, 0);
    }
    program.wait().await.unwrap();
}

#[test]
fn a_shortage_of_the_machine_fails_the_run_and_is_not_passed_on_to_the_program() {
    for (limit, advice) in [
        ("processes (:)", "raise `ulimit -u`"),
        ("processes /bin/true", "raise `ulimit -u`"),
        ("descriptors read byte </bin/true", "raise `ulimit -n`"),
        ("descriptors echo /usr/*", "raise `ulimit -n`"),
    ] {
        let (has_passed, output) = run_ignored("containment::at_a_limit", &[("LIMIT", limit)]);
        assert!(!has_passed, "{limit}: {output}");
        assert_contains(output, advice);
    }
}
