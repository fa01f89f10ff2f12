//! What programs see through system calls. Most tests run one function twice: as a process, and as an executable.
#![allow(
    unsafe_code,
    clippy::undocumented_unsafe_blocks,
    reason = "the unsafe blocks only call libc, with arguments that outlive the calls"
)]

use std::io::{Error, ErrorKind, Read, Result, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use sim::net::Host;
use sim::process::{Command, run};
use sim::time::{now, sleep, sleep_until};

use super::attacked;
use crate::common::{Log, at_ms, kind, ms, on_drop, pattern};

/// Runs `main` in both ways while the host has its fault.
async fn run_both(host: &Host, main: fn()) {
    sleep_until(at_ms(1_001)).await;
    host.spawn(run(main)).await.unwrap();
    let status = host.spawn(async move { Command::function(main).status().await });
    assert!(status.await.unwrap().unwrap().success());
    assert!(now() < at_ms(11_000));
}

fn pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
}

/// Returns an `epoll` set that reports the edges of one socket.
fn edges_of(socket: &impl AsRawFd, events: i32) -> i32 {
    let mut event = libc::epoll_event { events: (events | libc::EPOLLET) as u32, u64: 0 };
    let set = unsafe { libc::epoll_create1(0) };
    assert_eq!(
        unsafe { libc::epoll_ctl(set, libc::EPOLL_CTL_ADD, socket.as_raw_fd(), &mut event) },
        0
    );
    set
}

fn wait(set: i32, millis: i32) -> Result<usize> {
    let count = unsafe { libc::epoll_wait(set, &mut std::mem::zeroed(), 1, millis) };
    usize::try_from(count).map_err(|_| Error::last_os_error())
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn small_buffers_shorten_only_writes_that_do_not_block() {
    run_both(&attacked("buffers").0, || {
        let (mut near, mut far) = pair();
        let reader = thread::spawn(move || far.read_to_end(&mut Vec::new()).unwrap());
        near.set_nonblocking(true).unwrap();
        assert_eq!(near.write(&[0; 50_000]).unwrap(), 4096);
        near.set_nonblocking(false).unwrap();
        assert_eq!(near.write(&[0; 50_000]).unwrap(), 50_000);
        drop(near);
        assert_eq!(reader.join().unwrap(), 54_096);
    })
    .await;
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn each_short_transfer_is_followed_by_an_edge_and_whole_ones_stay_whole() {
    run_both(&attacked("short").0, || {
        let ((mut near, mut far), mut buffer) = (pair(), [0; 5000]);
        assert_eq!(near.write(&pattern(5000)).unwrap(), 5000, "it blocks");
        let (readable, mut done) = (edges_of(&far, libc::EPOLLIN), 0);
        for reads in 0.. {
            assert_eq!(wait(readable, 1_000).unwrap(), 1);
            done += far.read(&mut buffer[done..]).unwrap();
            if done == 5000 {
                assert!(reads > 0 && buffer[..] == pattern(5000));
                break;
            }
        }

        near.write_all(&buffer).unwrap();
        let to = buffer.as_mut_ptr().cast();
        assert_eq!(unsafe { libc::recv(far.as_raw_fd(), to, 5000, libc::MSG_WAITALL) }, 5000);
        near.write_all(&[0; 500]).unwrap();
        let mut counted = 0;
        unsafe { libc::ioctl(far.as_raw_fd(), libc::FIONREAD, &mut counted) };
        assert_eq!((counted, far.read(&mut buffer).unwrap()), (500, 500));

        near.set_nonblocking(true).unwrap();
        let writable = edges_of(&near, libc::EPOLLOUT);
        assert_eq!([wait(writable, 0).unwrap(), wait(writable, 0).unwrap()], [1, 0]);
        assert!(near.write(&buffer).unwrap() < 5000);
        assert_eq!(wait(writable, 1_000).unwrap(), 1);

        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        assert_eq!(socket.send_to(&buffer, socket.local_addr().unwrap()).unwrap(), 5000);
        assert_eq!(socket.recv(&mut buffer).unwrap(), 5000);
        assert_eq!(std::fs::File::create("/tmp/file").unwrap().write(&buffer).unwrap(), 5000);
    })
    .await;
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn a_reset_gives_econnreset_and_then_epipe() {
    let (host, peer) = attacked("resets");
    peer.start(|| {
        run(|| {
            let listener = TcpListener::bind("0.0.0.0:1").unwrap();
            let greet = |mut stream: TcpStream| stream.write(b"hello").map(|_| stream);
            let _open = Vec::from_iter(listener.incoming().flatten().map(greet));
        })
    });
    run_both(&host, || {
        let mut stream = TcpStream::connect("peer:1").unwrap();
        assert_eq!(kind(stream.read_to_end(&mut Vec::new())), Some(ErrorKind::ConnectionReset));
        assert_eq!(kind(stream.write(b"hello")), Some(ErrorKind::BrokenPipe));
    })
    .await;
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn accept_fails_only_with_errors_of_its_manual_page() {
    run_both(&attacked("accept").0, || {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let connect = |_| TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let _clients = Vec::from_iter((0..20).map(connect));
        let errors =
            std::iter::repeat_with(|| listener.accept().unwrap_err().raw_os_error().unwrap());
        let errors = Vec::from_iter(errors.take_while(|&errno| errno != libc::EAGAIN));
        let count = |errno| errors.iter().filter(|&&it| it == errno).count();
        assert_eq!((count(libc::ECONNABORTED), count(libc::ENFILE) + 20), (20, errors.len()));
        assert!(errors.len() > 20);
    })
    .await;
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn without_a_handler_only_epoll_and_sockets_with_timeouts_are_interrupted() {
    run_both(&attacked("interrupts").0, || {
        let ((mut near, mut far), began) = (pair(), Instant::now());
        let set = edges_of(&near, libc::EPOLLIN);
        assert_eq!(kind(wait(set, -1)), Some(ErrorKind::Interrupted));
        near.set_read_timeout(Some(ms(500))).unwrap();
        assert_eq!(kind(near.read(&mut [0])), Some(ErrorKind::Interrupted));
        assert!(began.elapsed() <= ms(20));

        assert_eq!(wait(set, 0).unwrap(), 0);
        let mut polled = libc::pollfd { fd: near.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        assert_eq!(unsafe { [libc::poll(&mut polled, 1, 100), libc::usleep(100_000)] }, [0, 0]);
        near.set_read_timeout(None).unwrap();
        let writer = thread::spawn(move || {
            thread::sleep(ms(100));
            far.write(&[1])
        });
        assert_eq!((near.read(&mut [0]).unwrap(), writer.join().unwrap().unwrap()), (1, 1));
    })
    .await;
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn an_executable_that_handles_sigchld_is_interrupted_in_any_wait() -> Result<()> {
    fn handling() {
        extern "C" fn handle(_: i32) {}
        unsafe { libc::signal(libc::SIGCHLD, handle as *const () as usize) };
        plain();
    }
    fn plain() {
        std::process::exit(unsafe { libc::sleep(5) } as i32);
    }
    let (host, _) = attacked("interrupts");
    let start = |main: fn()| host.spawn(async move { Command::function(main).status().await });
    let [handling, plain] = [handling as fn(), plain].map(start);
    assert_eq!((handling.await??.code(), now()), (Some(4), at_ms(1_000)));
    assert_eq!((plain.await??.code(), now()), (Some(0), at_ms(5_000)));
    Ok(())
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn a_lookup_fails_as_a_temporary_failure() -> Result<()> {
    let (host, _) = attacked("lookups");
    run_both(&host, || {
        let error = "peer:1".to_socket_addrs().unwrap_err().to_string();
        assert!(error.ends_with("Temporary failure in name resolution"), "{error}");
        assert!("lookups:1".to_socket_addrs().is_ok() && "localhost:1".to_socket_addrs().is_ok());
    })
    .await;
    sleep_until(at_ms(11_001)).await;
    let healed = async { Command::new("getent").args(["hosts", "peer"]).output().await };
    assert!(host.spawn(healed).await??.status.success());
    Ok(())
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn a_stop_lets_executables_finish_and_kills_the_rest_after_its_grace() -> Result<()> {
    let ((host, _), log) = (attacked("stop"), Log::default());
    let polite = "trap 'sleep 1; echo saved > /tmp/polite; exit 143' TERM; sleep 100 & wait";
    let stubborn = "trap '' TERM; sleep 4; echo late > /tmp/stubborn";
    for script in [polite, stubborn] {
        let log = log.clone();
        host.start(move || {
            log.note("start");
            let (log, guard) = (log.clone(), on_drop(log.noter("killed")));
            async move {
                let (_guard, status) =
                    (guard, Command::new("sh").args(["-c", script]).status().await);
                log.note(status.unwrap());
            }
        });
    }
    let mut watched = host.enter(|| Command::new("sleep").arg("100").spawn())?;
    assert_eq!(
        (watched.wait().await?.to_string(), now()),
        ("signal: 15 (SIGTERM)".into(), at_ms(1_000))
    );
    sleep(ms(10_001)).await;
    assert_eq!(log.take()[2..], ["3s killed", "3s killed", "11s start", "11s start"]);
    assert_eq!(host.disk().read("/tmp/polite")?, b"saved\n");
    assert!(host.disk().read("/tmp/stubborn").is_err());
    Ok(())
}

#[sim::test(isolated, strict, case = "tests/search/faults/one-each.case")]
async fn both_clocks_gain_and_the_monotonic_one_never_goes_back() {
    let (host, _) = attacked("drift");
    run_both(&host, || {
        let (instant, day) = (Instant::now(), SystemTime::now());
        thread::sleep(ms(1_000));
        assert_eq!([instant.elapsed(), day.elapsed().unwrap()], [ms(1_100); 2]);
    })
    .await;
    sleep_until(at_ms(10_000)).await;
    let across_the_end = run(|| {
        let (instant, day) = (Instant::now(), SystemTime::now());
        thread::sleep(ms(2_000));
        [instant.elapsed(), day.elapsed().unwrap()]
    });
    assert_eq!(
        host.spawn(across_the_end).await.unwrap(),
        [2_100, 1_100].map(Duration::from_millis)
    );
}
