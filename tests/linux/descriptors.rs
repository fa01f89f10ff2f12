//! Calls on pipes, Unix sockets, `eventfd`s and `epoll` sets give what the kernel gives.

mod arguments;
mod steps;
mod waiting;

use std::ptr::null_mut;

use libc::*;

use crate::outcome;
use crate::script::{Script, agrees_on_random_scripts};
use steps::{LARGE, Name, SMALL, Table, close_all, open_pair};

/// Reads, writes and watches both ends of a pipe, of a pair of sockets, or two counters.
fn connected_ends(script: &mut Script) {
    script.compare_numbers();
    let kind = script.pick(&[0, 0, -1, SOCK_STREAM, SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET]);
    let lengths = match kind {
        0 => script.pick(&[SMALL, &[0, 1, 100, 2000, 4095, 4096, 4097, 9000, 70_000]]),
        // Kernels differ on a write of more than eight bytes to a counter.
        -1 => &[1, 8, 8, 8],
        _ => script.pick(&[SMALL, LARGE]),
    };
    let mut table = Table::new(lengths);
    let ends = match kind {
        -1 => [0, EFD_SEMAPHORE].map(|flags| unsafe { eventfd(1, flags | EFD_NONBLOCK) }),
        _ => {
            open_pair(kind, O_NONBLOCK | if kind == 0 { script.some_of(&[O_DIRECT], 4) } else { 0 })
        }
    };
    script.note(format!("kind {kind}"));
    ends.into_iter().for_each(|fd| table.add(fd));
    (0..60).for_each(|_| table.step(script));
}

#[sim::test(isolated)]
async fn random_calls_on_pipes_pairs_and_counters_agree_with_the_kernel() {
    agrees_on_random_scripts(200, connected_ends).await;
}

/// Names and connects Unix sockets, most of them of one type, and uses whatever connections result.
fn named_sockets(script: &mut Script) {
    script.compare_numbers();
    let kinds = [SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET];
    let (usual, mut table) = (script.pick(&kinds), Table::new(script.pick(&[SMALL, SMALL, LARGE])));
    // A queue's limit is a setting of the machine, and is at least 10.
    table.datagrams_left = 10;
    let first = script.pick(&[0, 2]);
    for step in 0..80 {
        if step < 3 || script.below(15) == 0 {
            let kind = if script.below(8) == 0 { script.pick(&kinds) } else { usual };
            script.note(format!("{}: socket of type {kind}", table.all.len()));
            table.add(unsafe { socket(AF_UNIX, kind | SOCK_NONBLOCK, 0) });
            continue;
        }
        // The first socket is usually a server, so that there is something to connect to.
        let serves = script.below(8) > 0;
        let choice = match step {
            3 => 0,
            4 => 2,
            _ => script.below(24),
        };
        let is_servers = serves && (step < 5 || matches!(choice, 2..6));
        let slot = if is_servers { 0 } else { script.below(table.all.len()) };
        let which = if serves && (step == 3 || choice > 5) { first } else { script.below(7) };
        let (fd, name, mut found) = (table.all[slot], Name::numbered(which), Name::empty());
        let (call, result) = unsafe {
            match choice {
                0 | 1 => ("bind", outcome(bind(fd, name.address(), name.length))),
                2 => ("listen", outcome(listen(fd, script.pick(&[0, 1, 5, -1])))),
                3..6 => {
                    let new = outcome(accept4(fd, found.room(), &mut found.length, SOCK_NONBLOCK));
                    (new >= 0).then(|| table.add(new as i32));
                    ("accept", new.min(0))
                }
                6..10 => ("connect", outcome(connect(fd, name.address(), name.length))),
                10 => ("getsockname", outcome(getsockname(fd, found.room(), &mut found.length))),
                11 => ("getpeername", outcome(getpeername(fd, found.room(), &mut found.length))),
                12 if script.below(4) == 0 => ("unlink", name.unlink()),
                12..15 => {
                    table.write(script, slot, Some(&name));
                    continue;
                }
                _ => {
                    table.step(script);
                    continue;
                }
            }
        };
        script.note(format!("{slot}: {call}, name {which} -> {result} {found}"));
    }
    (0..2).for_each(|which| _ = Name::numbered(which).unlink());
}

#[sim::test(isolated)]
async fn random_calls_on_named_unix_sockets_agree_with_the_kernel() {
    agrees_on_random_scripts(150, named_sockets).await;
}

/// Puts counters, sets and copies of both into sets. The order of events is compared only here, because a counter
/// notifies its watchers in the same way on every kernel.
fn nested_sets(script: &mut Script) {
    script.compare_numbers();
    let mut all = Vec::from_iter((0..8).map(|slot| match slot {
        0..3 => unsafe { epoll_create1(0) },
        _ => unsafe { eventfd(0, EFD_NONBLOCK) },
    }));
    for step in 0..120 {
        let (set, slot, other) =
            (script.pick(&[0, 0, 0, 1, 1, 2]), script.below(8), 3 + script.below(5));
        let flags = script.some_of(&[EPOLLOUT, EPOLLET], 3)
            | script.some_of(&[EPOLLONESHOT, EPOLLEXCLUSIVE, EPOLLPRI, EPOLLIN], 8) ^ EPOLLIN;
        let mut event = epoll_event { events: flags as u32, u64: script.below(100) as u64 };
        let (fd, mut count) = (all[slot], 1u64);
        let (call, result) = unsafe {
            match script.below(40) {
                0..14 => {
                    let operation = script.pick(&[1, 1, 1, 1, 3, 3, 2, 4]);
                    let call =
                        format!("epoll_ctl {operation} on {set}, {flags:#x} as {}", { event.u64 });
                    (call, outcome(epoll_ctl(all[set], operation, fd, &mut event)))
                }
                14..22 => ("write".into(), outcome(write(fd, (&raw const count).cast(), 8))),
                22..26 => ("read".into(), outcome(read(fd, (&raw mut count).cast(), 8))),
                26..35 => {
                    let most = script.pick(&[1, 2, 16]);
                    (
                        format!(
                            "epoll_wait on {set} for {most}: {:?}",
                            steps::ready(all[set], most)
                        ),
                        0,
                    )
                }
                35 | 36 => {
                    let mut entry = pollfd { fd, events: -1, revents: 0 };
                    let result = outcome(ppoll(&mut entry, 1, &std::mem::zeroed(), null_mut()));
                    (format!("ppoll {:#x}", entry.revents), result)
                }
                37 | 38 => (format!("dup2 to {other}"), outcome(dup2(fd, all[other])).min(0)),
                _ => {
                    // The model never uses a number again, so the kernel must not either.
                    let old = std::mem::replace(&mut all[other], fcntl(fd, F_DUPFD, 100 + step));
                    (format!("dup, and close {other}"), outcome(close(old)))
                }
            }
        };
        script.note(format!("{slot}: {call} -> {result}, {count}"));
    }
    close_all(&all);
}

#[sim::test(isolated)]
async fn random_calls_on_nested_sets_agree_with_the_kernel() {
    agrees_on_random_scripts(150, nested_sets).await;
}
