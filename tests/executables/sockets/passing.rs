//! Descriptors and credentials that are sent over Unix sockets.

use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};

use libc::*;

use super::calls::*;
use crate::harness::{same_as_linux, seeds, simulated};

fn ask_for_credentials(fd: i32, is_on: i32) -> i32 {
    unsafe { setsockopt(fd, SOL_SOCKET, SO_PASSCRED, [is_on].as_ptr().cast(), 4) }
}

/// Like [`get`], with the ids of this process replaced by -1, -2 and -3, and those of another process by -4.
fn get_anonymous(
    fd: i32,
    length: usize,
    room: usize,
    flags: i32,
) -> Result<(isize, i32, Vec<i32>), i32> {
    let (count, flags, mut words) = get(fd, length, room, flags)?;
    if words.get(3) == Some(&SCM_CREDENTIALS) && words.get(4) != Some(&0) {
        for (place, (word, own)) in words[4..].iter_mut().zip(own_ids()).enumerate() {
            *word = if *word == own { -1 - place as i32 } else { -4 };
        }
    }
    Ok((count, flags, words))
}

fn own_ids() -> [i32; 3] {
    unsafe { [getpid(), getuid() as i32, getgid() as i32] }
}

/// Sends the writing ends of two pipes back and forth. Their readers show when the last copy has closed.
fn random_messages(seed: u64) {
    let mut random = Choices::new(seed);
    let kind = random.pick(&[SOCK_STREAM, SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET]);
    let (ends, [first, _], [second, _]) =
        (pair(kind, O_NONBLOCK), pair(0, O_NONBLOCK), pair(0, O_NONBLOCK));
    let files = [first + 1, second + 1, first + 1, second + 1, second + 2, second + 3];
    for _ in 0..60 {
        let (side, length) = (random.pick(&[0, 0, 0, 1]), random.pick(&[0, 1, 1, 3, 8]));
        let (from, to, file) = (ends[side], ends[1 - side], random.pick(&files));
        let given =
            Vec::from_iter((0..random.pick(&[0, 0, 1, 1, 2, 3])).map(|_| random.pick(&files[..5])));
        print!("{kind} {side} {length} {file} {given:?}: ");
        match random.below(20) {
            0..5 => show!(give(from, length, &given, None)),
            5 => show!(give(from, length, &given, Some(own_ids()))),
            6 => show!(write(from, [0u8; 8].as_ptr().cast(), length)),
            7 => show!(reap(child(|| _ = give(from, length, &given, None)))),
            8..14 => {
                let room = random.pick(&[0, 15, 16, 19, 20, 24, 27, 32, 52, 56, 200, 200, 200]);
                let flags = random.pick(&[0, 0, 0, MSG_PEEK, MSG_CMSG_CLOEXEC, MSG_WAITALL]);
                println!("{room} {flags:#x} {:?}", get_anonymous(to, length, room, flags));
            }
            14 => println!("{:?}", take(to, length)),
            15 => show!(ask_for_credentials(random.pick(&ends), random.pick(&[0, 1, 1]))),
            16 => show!(fcntl(file, F_GETFD); fcntl(file, F_GETFL)),
            17 => show!(close(file)),
            _ => println!("{:?}", [first, second].map(|pipe| take(pipe, 1))),
        }
    }
    show!(syscall(SYS_close_range, second + 1, !0, 0); close(first + 1); close(ends[0]); close(ends[1]));
    println!("{:?}", [first, second].map(|pipe| take(pipe, 1)));
}

#[sim::test(isolated)]
async fn random_messages_with_descriptors_and_credentials_arrive_as_on_linux() {
    same_as_linux(|| each_seed(seeds(10), random_messages)).await;
}

#[sim::test(isolated)]
async fn a_message_is_held_to_the_limits_on_descriptors_and_to_true_credentials() {
    same_as_linux(|| {
        unsafe { setuid(1000) };
        let ([one, other], [process, user, group]) = (pair(SOCK_STREAM, 0), own_ids());
        show!(give(one, 1, &[0; 254], None); give(one, 1, &[0, -1], None); give(one, 1, &[0, 99], None));
        for claim in [[1, user, group], [process, user + 1, group], [process, user, group + 1], [process, -1, group]] {
            show!(give(one, 1, &[], Some(claim)));
        }
        // The files go with the first bytes of a message that is larger than the buffer.
        let reader = child(|| {
            let counts = std::iter::from_fn(|| get(other, 1 << 20, 99, 0).ok()).scan(0, |total, (count, _, words)| {
                *total += count;
                Some((*total, words))
            });
            println!("{:?}", Vec::from_iter(counts.take_while(|it| it.0 < 1 << 20).flat_map(|it| it.1)));
        });
        let sent = give(one, 1 << 20, &[0], None);
        show!(reap(reader); sent; give(one, 1, &[0; 253], None));
        limit_descriptors(8);
        show!(give(one, 1, &[0], None); give(one, 1, &[], None));
        println!("{:?}", get(other, 9, 1200, MSG_WAITALL));
    })
    .await;
}

#[sim::test(isolated)]
async fn the_peer_is_the_process_that_connects_or_listens_and_not_the_one_that_made_the_socket() {
    same_as_linux(|| unsafe {
        let peer = |fd| {
            let mut ids = [0; 3];
            assert_eq!(
                getsockopt(fd, SOL_SOCKET, SO_PEERCRED, ids.as_mut_ptr().cast(), &mut 12),
                0
            );
            ids
        };
        std::fs::create_dir("inner").unwrap();
        let (listener, client) =
            (UnixListener::bind("inner/name").unwrap(), socket(AF_UNIX, SOCK_STREAM, 0));
        show!(ask_for_credentials(listener.as_raw_fd(), 1));
        let connector = child(|| {
            show!(chdir(c"inner".as_ptr()); connect(client, b"\x01\0name".as_ptr().cast(), 6));
            show!(peer(client)[0] == getppid(); write(client, [1u8].as_ptr().cast(), 1));
        });
        show!(reap(connector); write(client, [1u8].as_ptr().cast(), 1));
        let (server, _): (UnixStream, _) = listener.accept().unwrap();
        let fd = server.as_raw_fd();
        show!(peer(fd)[0] == connector; peer(fd)[1..] == own_ids()[1..]);
        println!("{:?}", [(); 2].map(|()| get_anonymous(fd, 9, 99, 0)));
    })
    .await;
}

/// Linux collects such sockets at a time of its own choosing, so this is not compared.
#[sim::test(isolated)]
async fn sockets_that_only_hold_each_other_close_however_long_their_chain() {
    let outcomes = simulated(|| unsafe {
        let ([reader, writer], [one, other], [keeper, kept]) =
            (pair(0, O_NONBLOCK), pair(SOCK_DGRAM, 0), pair(SOCK_DGRAM, 0));
        limit_descriptors(4000);
        let state = || {
            close(socket(AF_UNIX, SOCK_DGRAM, 0));
            println!("{:?}", take(reader, 1));
        };
        give(one, 1, &[other, writer], None);
        give(keeper, 1, &[other], None);
        assert_eq!([one, other, writer].map(|fd| close(fd)), [0; 3]);
        state();
        let (mut last, mut senders) = (kept, Vec::new());
        for _ in 0..3000 {
            let [sender, next] = pair(SOCK_DGRAM, 0);
            assert_eq!((give(sender, 1, &[last], None), close(last)), (1, 0));
            last = next;
            senders.push(sender);
        }
        state();
        close(last);
        state();
    });
    assert_eq!(outcomes.await, format!("Err({EAGAIN})\nErr({EAGAIN})\nOk([])\n"));
}
