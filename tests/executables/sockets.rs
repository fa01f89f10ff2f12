//! An executable's descriptors and sockets behave as on Linux, alone and when processes share them.

mod calls;
mod passing;

use std::io::{Read, Write};
use std::mem::zeroed;
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::time::Duration;

use calls::*;
use libc::*;
use sim::net::Network;
use sim::process::Command;

use crate::harness::{same_as_linux, seeds, simulated};

/// Opens, copies and closes descriptors below a small limit, and selects on them.
fn random_numbers(seed: u64) {
    let mut random = Choices::new(seed);
    let limit = random.pick(&[8, 12, 70]);
    limit_descriptors(limit);
    for _ in 0..80 {
        let (fd, other) = (3 + random.below(7), random.pick(&[3, 4, 5, 6, 7, 9, 11, 12, 69, 70]));
        let (flags, mut ends) = (random.pick(&[0, O_CLOEXEC]), [-1; 2]);
        print!("{fd} {other} {flags}: ");
        match random.below(14) {
            0 => show!(pipe2(ends.as_mut_ptr(), flags | O_NONBLOCK)),
            1 => show!(socket(AF_INET, SOCK_DGRAM | flags, 0); eventfd(0, flags)),
            2 => show!(dup(fd)),
            3 => show!(dup2(fd, other)),
            4 => show!(dup3(fd, other, flags)),
            5 => show!(fcntl(fd, if flags == 0 { F_DUPFD } else { F_DUPFD_CLOEXEC }, other)),
            6 => show!(syscall(SYS_close_range, fd, other, random.pick(&[0, CLOSE_RANGE_CLOEXEC]))),
            7 => show!(fcntl(fd, F_GETFD); ioctl(other, FIONCLEX)),
            8 => show!(write(fd, [1u64].as_ptr().cast(), 8)),
            9 | 10 => {
                let mut sets =
                    [(); 3].map(|()| [1u64 << (3 + random.below(5)) & random.pick(&[0, !0]), 0]);
                let [read, write, except] = sets.each_mut().map(|set| set.as_mut_ptr().cast());
                show!(select(other, read, write, except, &mut zeroed()));
                println!("{sets:x?}");
            }
            _ => show!(close(fd)),
        }
        println!("{ends:?}");
    }
}

#[sim::test(isolated)]
async fn a_new_descriptor_is_the_lowest_free_one_below_the_limit() {
    same_as_linux(|| each_seed(seeds(10), random_numbers)).await;
}

/// Moves bytes among two pipes, a pair of sockets and a file. No buffer fills, since Linux counts spliced pages
/// differently.
fn random_splices(seed: u64) {
    let mut random = Choices::new(seed);
    let file = unsafe { open(c"file".as_ptr(), O_RDWR | O_CREAT | O_TRUNC, 0o600) };
    let [[a, b], [c, d], [e, f]] = [0, 0, SOCK_STREAM].map(|kind| pair(kind, O_NONBLOCK));
    [b, d].iter().for_each(|&pipe| show!(fcntl(pipe, F_SETPIPE_SZ, 1 << 20)));
    for step in 0..60 {
        let (from, to) = (
            random.pick(&[a, a, a, c, c, e, file, file, b]),
            random.pick(&[b, b, d, d, d, f, file, file, a]),
        );
        let (length, flags) =
            (random.pick(&[0, 1, 5, 5, 30, 30]), random.pick(&[0, 0, 0, 2, 4, 5, 16]));
        let (mut offsets, mut bytes) = ([(); 2].map(|()| i64::from(random.below(20))), [step; 30]);
        let [off_in, off_out] = offsets
            .each_mut()
            .map(|it| if random.below(6) == 0 { &raw mut *it } else { null_mut() });
        let vector = iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: length };
        print!("{from} to {to}, {length}, {flags}, {} {}: ", off_in.is_null(), off_out.is_null());
        match random.below(12) {
            // Bytes that Linux splices from a file change if the file is written before they are read.
            0..5 if from == file => {
                show!(splice(from, off_in, to, off_out, length, flags));
                println!("{:?}", [a, c].map(|pipe| take(pipe, 9999)));
            }
            0..5 => show!(splice(from, off_in, to, off_out, length, flags)),
            5 => show!(tee(from, to, length.min(5), flags)),
            6 if from != b => show!(vmsplice(from, &vector, 1, flags | SPLICE_F_NONBLOCK)),
            7 => show!(lseek(file, 0, SEEK_CUR); lseek(file, 0, SEEK_SET)),
            8 => println!("{:?}", take(from, length)),
            _ => show!(write(to, vector.iov_base, length)),
        }
        println!("{offsets:?} {:?}", &bytes[..length]);
    }
    show!(close(b); close(c); vmsplice(d, &vector(&mut [1]), 1, 0); splice(e, null_mut(), d, null_mut(), 1, 0));
    println!("{:?} {:?}", [a, e].map(|fd| take(fd, 9999)), std::fs::read("file"));
    show!(splice(a, null_mut(), f, null_mut(), 1, 0));
}

#[sim::test(isolated)]
async fn splice_tee_and_vmsplice_move_bytes_as_on_linux() {
    same_as_linux(|| each_seed(seeds(10), random_splices)).await;
}

#[sim::test(isolated)]
async fn a_blocking_splice_relays_a_stream_that_is_larger_than_every_buffer() {
    same_as_linux(|| {
        let ([source, feed], [drain, target], [out, into]) =
            (tcp_pair(), pair(SOCK_STREAM, 0), pair(0, 0));
        let bytes = Vec::from_iter((0..500_000).map(|it| (it % 251) as u8));
        let feeder = child(|| unsafe {
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                rest = &rest[vmsplice(
                    into,
                    &iovec { iov_base: rest.as_ptr() as _, iov_len: rest.len() },
                    1,
                    0,
                ) as usize..];
            }
        });
        let relay =
            |from, to| while unsafe { splice(from, null_mut(), to, null_mut(), 70_000, 0) } > 0 {};
        show!(close(into));
        let first = child(|| relay(out, feed));
        let [out, into] = pair(0, 0);
        show!(close(feed));
        let second = child(|| relay(source, into));
        show!(close(into));
        let third = child(|| relay(out, target));
        show!(close(target));
        let all =
            std::iter::from_fn(|| take(drain, 1 << 16).ok().filter(|it| !it.is_empty())).flatten();
        println!(
            "{} {:?}",
            all.eq(bytes.iter().copied()),
            [feeder, first, second, third].map(reap)
        );
    })
    .await;
}

#[sim::test(isolated)]
async fn buffers_that_are_set_late_limit_what_a_stream_holds() {
    same_as_linux(|| {
        let shrink =
            |fd, option| unsafe { setsockopt(fd, SOL_SOCKET, option, [4096].as_ptr().cast(), 4) };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        show!(shrink(listener.as_raw_fd(), SO_RCVBUF));
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut server, mut bytes) = (listener.accept().unwrap().0, Vec::new());
        show!(shrink(client.as_raw_fd(), SO_SNDBUF));
        client.set_write_timeout(Some(Duration::from_millis(5))).unwrap();
        let held: usize = std::iter::from_fn(|| client.write(&[1; 1000]).ok()).sum();
        drop(client);
        show!(held < 64 << 10; server.read_to_end(&mut bytes).unwrap() == held);
    })
    .await;
}

#[sim::test(isolated)]
async fn a_file_stays_open_and_in_its_sets_until_the_last_process_closes_it() {
    same_as_linux(|| {
        let ([reader, writer], [go, release], set) = (pair(0, 0), pair(0, 0), unsafe { epoll_create1(0) });
        show!(watch(set, writer, EPOLLOUT));
        let holder = child(|| {
            // The set is shared, and knows an entry by its number and its file together.
            show!(watch(set, writer, EPOLLOUT); watch(set, dup(writer), EPOLLOUT); watch(set, reader, EPOLLIN));
            show!(fcntl(reader, F_SETFL, O_NONBLOCK); fcntl(reader, F_SETFD, FD_CLOEXEC); write(writer, [1u8].as_ptr().cast(), 1));
            _ = take(go, 1);
        });
        unsafe { poll(&mut pollfd { fd: reader, events: POLLIN, revents: 0 }, 1, -1) };
        println!("{:?}", (take(reader, 1), unsafe { close(writer) }, take(reader, 1), ready(set, 0)));
        show!(fcntl(reader, F_GETFD); epoll_ctl(set, EPOLL_CTL_DEL, writer, null_mut()); close(release); kill(holder, SIGKILL));
        println!("{:?}", (reap(holder), take(reader, 1), ready(set, 0)));
    })
    .await;
}

#[sim::test(isolated)]
async fn select_takes_sets_of_any_size_and_reports_the_time_left() {
    same_as_linux(|| {
        let ([reader, writer], mut set) = (pair(0, 0), [0u64; 32]);
        let mut time = timeval { tv_sec: 0, tv_usec: 2_000 };
        limit_descriptors(2000);
        show!(select(reader + 1, set.as_mut_ptr().cast(), null_mut(), null_mut(), &mut time); time.tv_usec);
        (set[1500 / 64], time.tv_sec) = (1 << (1500 % 64), 100);
        // A descriptor beyond the table is ignored.
        show!(select(2000, set.clone().as_mut_ptr().cast(), null_mut(), null_mut(), &mut zeroed()); dup2(reader, 1500));
        let late = child(|| _ = unsafe { (usleep(2_000), write(writer, [1u8].as_ptr().cast(), 1)) });
        show!(select(2000, set.as_mut_ptr().cast(), null_mut(), null_mut(), &mut time); set[1500 / 64]);
        show!((50..100).contains(&time.tv_sec); reap(late); close(1500));
        show!(select(2000, set.as_mut_ptr().cast(), null_mut(), null_mut(), &mut time); set[1500 / 64]);
    })
    .await;
}

#[sim::test(isolated)]
async fn a_file_with_o_async_signals_its_owner() {
    same_as_linux(|| unsafe {
        const SET_SIGNAL: i32 = 10;
        let (mut set, mut info) = (zeroed(), zeroed::<[i32; 32]>());
        sigfillset(&mut set);
        sigdelset(&mut set, SIGCHLD);
        sigprocmask(SIG_BLOCK, &set, null_mut());
        let mut next = |seconds| {
            let signal = sigtimedwait(&set, info.as_mut_ptr().cast(), &timespec { tv_sec: seconds, tv_nsec: 0 });
            println!("{:?}", (signal > 0).then(|| (signal, info[2], info[4], info[6])));
        };
        for [own, other] in [pair(SOCK_STREAM, 0), pair(0, 0), tcp_pair()] {
            let put = || write(other, [1u8].as_ptr().cast(), 1);
            show!(fcntl(own, F_GETOWN); fcntl(own, F_SETOWN, i32::MAX); fcntl(own, F_SETOWN, i32::MIN); fcntl(own, SET_SIGNAL, 65));
            show!(fcntl(own, F_SETOWN, getpid()); fcntl(own, F_GETOWN) == getpid(); put(); take(own, 1).is_ok());
            next(0);
            show!(ioctl(own, FIOASYNC, &1); put());
            next(60);
            show!(take(own, 1).is_ok(); fcntl(own, SET_SIGNAL, SIGUSR1); put());
            next(60);
            // Room is announced only to a sender that has found none.
            show!(take(own, 1).is_ok(); write(own, [1u8].as_ptr().cast(), 1); take(other, 1).is_ok());
            next(0);
            show!(close(other));
            next(60);
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn what_an_ordinary_user_may_not_do_fails_as_on_linux() {
    same_as_linux(|| unsafe {
        setuid(1000);
        let [tcp, _] = tcp_pair();
        let mut value = [1; 3];
        show!(socket(AF_PACKET, SOCK_RAW, 0); socket(AF_INET, SOCK_RAW, IPPROTO_ICMP); socket(AF_INET, SOCK_RAW, 0));
        for option in [SO_MARK, SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_DEBUG, SO_NO_CHECK, SO_INCOMING_CPU] {
            show!(setsockopt(tcp, SOL_SOCKET, option, [1].as_ptr().cast(), 4));
        }
        for (level, option) in [(SOL_SOCKET, SO_PEERCRED), (SOL_SOCKET, SO_BINDTODEVICE), (IPPROTO_IP, IP_OPTIONS)] {
            let mut length = 12;
            show!(getsockopt(tcp, level, option, value.as_mut_ptr().cast(), &mut length); length; value[0]; value[1]);
        }
    })
    .await;
}

/// On Linux, which worker is already waiting depends on timing. So this is not compared.
#[sim::test(isolated)]
async fn a_connection_wakes_one_exclusive_worker_and_every_other_kind() {
    let woken = simulated(|| {
        for mode in [EPOLLEXCLUSIVE, 0] {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let workers = [(); 3].map(|()| {
                child(|| unsafe {
                    let set = epoll_create1(0);
                    watch(set, listener.as_raw_fd(), EPOLLIN | mode);
                    _exit(ready(set, 2000).len() as i32);
                })
            });
            std::thread::sleep(Duration::from_secs(1));
            let _client = TcpStream::connect(listener.local_addr().unwrap());
            println!("{:?}", workers.map(|it| WEXITSTATUS(reap(it))));
        }
    });
    assert_eq!(woken.await, "[1, 0, 0]\n[1, 1, 1]\n");
}

#[sim::test(isolated)]
async fn processes_that_share_a_port_each_get_some_of_its_connections() {
    same_as_linux(|| unsafe {
        let mut address = sockaddr_in { sin_family: AF_INET as _, ..zeroed() };
        address.sin_addr.s_addr = INADDR_LOOPBACK.to_be();
        let workers = [1u8, 2].map(|name| {
            let (listener, pointer) = (socket(AF_INET, SOCK_STREAM, 0), (&raw mut address).cast());
            show!(setsockopt(listener, SOL_SOCKET, SO_REUSEPORT, [1].as_ptr().cast(), 4));
            show!(bind(listener, pointer, 16); getsockname(listener, pointer, &mut 16); listen(listener, 9));
            let worker = child(|| while write(accept(listener, null_mut(), null_mut()), [name].as_ptr().cast(), 1) == 1 {});
            close(listener);
            worker
        });
        let ask = |_| {
            let stream = TcpStream::connect(("127.0.0.1", u16::from_be(address.sin_port)));
            stream.map(|it| take(it.as_raw_fd(), 1)).map_err(|error| error.kind())
        };
        for worker in workers {
            println!("{:?}", std::collections::BTreeSet::from_iter((0..40).map(ask)));
            show!(kill(worker, SIGKILL); reap(worker));
        }
        println!("{:?}", ask(0));
    })
    .await;
}

#[sim::test(isolated)]
async fn a_peer_sees_a_process_die_but_not_its_host_crash() {
    /// Leaves the connection only in flight, in a socket that holds itself.
    fn serve() {
        let (mut stream, _) = TcpListener::bind("0.0.0.0:80").unwrap().accept().unwrap();
        let [one, other] = pair(SOCK_STREAM, 0);
        stream.write_all(b"!").unwrap();
        give(one, 1, &[other, one, stream.as_raw_fd()], None);
        drop(stream);
        unsafe { pause() };
    }
    for crashes in [false, true] {
        let network = Network::new();
        let (server, client) =
            (network.host(format!("server-{crashes}")), network.host(format!("client-{crashes}")));
        server.spawn(async {
            let mut child = Command::function(serve).spawn().unwrap();
            sim::time::sleep(Duration::from_secs(3)).await;
            child.kill().await.unwrap();
        });
        sim::time::sleep(Duration::from_secs(1)).await;
        let ask = client.spawn(sim::process::run(move || {
            let (mut stream, mut bytes) =
                (TcpStream::connect(format!("server-{crashes}:80")).unwrap(), Vec::new());
            stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
            (stream.read_to_end(&mut bytes).is_ok(), bytes)
        }));
        sim::time::sleep(Duration::from_secs(1)).await;
        if crashes {
            server.crash();
        }
        assert_eq!(ask.await.unwrap(), (!crashes, b"!".to_vec()));
    }
}
