//! What a simulated process may not do, and the message that each attempt gets.

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Mutex;

use sim::process::{run, set_watchdog};

use crate::common::{assert_contains, kind, ms};
use crate::{hosts, outcome, run_ignored};

#[sim::test]
#[should_panic(expected = "add `isolated` to the macro")]
async fn a_run_that_is_not_isolated_says_what_to_add() {
    run(|| ()).await;
}

#[sim::test(isolated)]
#[should_panic(expected = "the main thread called posix_spawnp, which is not modelled\n\
                           a process cannot start another program under sim::process::run")]
async fn starting_a_program_is_refused() {
    run(|| std::process::Command::new("true").status()).await.unwrap();
}

#[sim::test(isolated)]
#[should_panic(expected = "a process cannot start another program")]
async fn starting_a_program_to_read_its_output_is_refused() {
    run(|| std::process::Command::new("true").output()).await.unwrap();
}

#[sim::test(isolated)]
#[should_panic(expected = "on server failed at 0s (seed 0): thread \"forker\" (1001) called fork,")]
async fn forking_names_the_thread_and_the_host() {
    let fork =
        || std::thread::Builder::new().name("forker".into()).spawn(|| unsafe { libc::fork() });
    hosts().1.spawn(run(move || fork().unwrap().join().is_ok())).await.unwrap();
}

#[sim::test(isolated)]
#[should_panic(expected = "called msgget, which is not modelled")]
async fn an_unmodelled_call_by_number_is_named() {
    run(|| unsafe { libc::syscall(libc::SYS_msgget, 0, 0) }).await;
}

#[sim::test(isolated)]
#[should_panic(expected = "read it outside the process, and pass the text in")]
async fn reading_a_real_pipe_is_refused() {
    let (mut reader, _writer) = std::io::pipe().unwrap();
    run(move || std::io::Read::read(&mut reader, &mut [0])).await.unwrap();
}

#[sim::test(isolated)]
#[should_panic(expected = "its descriptor is the machine's, and could reach the real network")]
async fn writing_to_a_real_socket_is_refused() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut file = std::fs::File::from(std::os::fd::OwnedFd::from(stream));
    run(move || file.write(b"!")).await.unwrap();
}

#[sim::test(isolated)]
async fn the_machines_sockets_are_out_of_reach_and_code_outside_is_untouched() {
    let (listener, ear) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let (tcp, udp) = (listener.local_addr().unwrap(), ear.local_addr().unwrap());
    let say =
        move |word: &[u8]| UdpSocket::bind("127.0.0.1:0").unwrap().send_to(word, udp).unwrap();
    let tried = run(move || {
        assert_eq!(outcome(unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW, 0) }), -97);
        (say(b"inside"), kind(TcpStream::connect(tcp))).1
    });
    assert_eq!(tried.await, Some(std::io::ErrorKind::ConnectionRefused));
    let (start, mut heard) = (std::time::Instant::now(), [0; 16]);
    say(b"outside");
    std::thread::sleep(ms(2));
    assert_eq!(ear.recv(&mut heard).map(|length| &heard[..length]).unwrap(), b"outside");
    assert!(start.elapsed() >= ms(2) && sim::time::now() == sim::time::Instant::ZERO);
}

/// These need syscall user dispatch, and so Linux 5.11.
#[cfg(target_arch = "x86_64")]
mod trapped {
    use super::*;

    #[sim::test(isolated)]
    async fn a_raw_call_that_is_modelled_gets_the_models_answer() {
        use rustix::net::{AddressFamily, SocketType};

        let (_network, server, _) = hosts();
        let bound = server.spawn(run(|| {
            let socket = rustix::net::socket(AddressFamily::INET, SocketType::DGRAM, None).unwrap();
            rustix::net::bind(&socket, &"10.0.0.1:7".parse::<std::net::SocketAddr>().unwrap())
                .unwrap();
            let wait = rustix::event::Timespec { tv_sec: 3_600, tv_nsec: 0 };
            let mut polled = [rustix::event::PollFd::new(&socket, rustix::event::PollFlags::IN)];
            assert_eq!(rustix::event::poll(&mut polled, Some(&wait)), Ok(0));
            UdpSocket::from(socket).local_addr().unwrap().to_string()
        }));
        assert_eq!(
            (bound.await.unwrap(), sim::time::now().to_string()),
            ("10.0.0.1:7".into(), "3600s".into())
        );
    }

    #[sim::test(isolated)]
    #[should_panic(expected = "the main thread called setsid, which is not modelled")]
    async fn a_raw_call_that_is_not_modelled_is_named() {
        let _ = run(rustix::process::setsid).await;
    }

    #[sim::test(isolated)]
    #[should_panic(expected = "the main thread called inotify_init1, which is not modelled")]
    async fn an_unmodelled_call_of_a_libc_function_that_has_no_hook_is_named() {
        run(|| unsafe { libc::inotify_init1(0) }).await;
    }
}

#[sim::test(isolated)]
#[should_panic(
    expected = "the main thread on server has run for 300ms of wall time without a call"
)]
async fn a_loop_that_makes_no_call_meets_the_watchdog() {
    set_watchdog(ms(300));
    let spin = || (0..u64::MAX >> 28).for_each(|it| _ = std::hint::black_box(it));
    hosts().1.spawn(run(spin)).await.unwrap();
}

#[sim::test(isolated)]
#[should_panic(expected = "a task has waited 300ms of wall time for a lock")]
async fn a_task_that_wants_a_lock_which_a_process_holds_meets_the_watchdog() {
    static LOCK: Mutex<()> = Mutex::new(());
    sim::spawn(run(|| (LOCK.lock(), std::thread::sleep(ms(10))).1));
    sim::time::sleep(ms(1)).await;
    set_watchdog(ms(300));
    drop(LOCK.lock());
}

#[sim::test(isolated)]
#[should_panic(expected = "lock standard output and error only to print")]
async fn a_report_that_wants_a_lock_which_a_process_holds_meets_the_watchdog() {
    sim::spawn(run(|| (std::io::stderr().lock(), std::thread::sleep(ms(10))).1));
    sim::time::sleep(ms(1)).await;
    set_watchdog(ms(300));
    panic!("this is to be reported");
}

#[test]
fn a_bad_setting_is_named() {
    let (has_passed, output) = run_ignored("clocks::entropy", &[("SIM_TRAP_SYSCALLS", "maybe")]);
    assert!(!has_passed);
    assert_contains(output, "bad value \"maybe\" for SIM_TRAP_SYSCALLS");
}
