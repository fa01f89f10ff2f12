//! Random sequences of calls on both ends of a connection give the same bytes and the same errors on
//! std's sockets, on our real ones and on our simulated ones.
#![cfg(all(feature = "io", feature = "net", target_os = "linux"))]

mod common;

use std::io::{ErrorKind, IoSlice, IoSliceMut, Read, Result, Write};
use std::net::Shutdown;
use std::time::Duration;

use common::{live, ms, pattern, runtime};
use futures::{AsyncReadExt, AsyncWriteExt, FutureExt};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

#[derive(Clone, Debug)]
enum Call {
    /// With the length of each buffer. With one, it is a plain call, and otherwise a vectored one.
    Write(Vec<usize>),
    Read(Vec<usize>),
    Peek(usize),
    IsReadable,
    IsWritable,
    Shutdown,
    Drop,
    Reset,
}

/// Calls, each with the end that makes it.
fn script(seed: u64) -> Vec<(usize, Call)> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut step = || {
        let most = [4, 40, 700][rng.random_range(0..3)];
        let count = [1, 1, 2, 4][rng.random_range(0..4)];
        let mut lengths: Vec<_> = (0..count).map(|_| rng.random_range(0..most)).collect();
        // A read of nothing says nothing of the stream, and systems answer it differently.
        lengths[rng.random_range(0..count)] += 1;
        let call = match rng.random_range(0..40) {
            0..13 => Call::Write(lengths),
            13..25 => Call::Read(lengths),
            25..31 => Call::Peek(lengths.iter().sum()),
            31..35 => Call::IsReadable,
            35 => Call::IsWritable,
            36 | 37 => Call::Shutdown,
            38 => Call::Drop,
            _ => Call::Reset,
        };
        (rng.random_range(0..2), call)
    };
    (0..30).map(|_| step()).collect()
}

/// One end of a connection. No method waits.
trait End {
    fn write(&mut self, bytes: &[u8]) -> Result<usize>;
    fn write_vectored(&mut self, buffers: &[IoSlice<'_>]) -> Result<usize>;
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize>;
    fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> Result<usize>;
    fn peek(&mut self, buffer: &mut [u8]) -> Result<usize>;
    fn is_ready(&mut self, to_read: bool) -> bool;
    fn shutdown(&mut self) -> Result<()>;
    fn reset_on_drop(&mut self);
}

impl End for std::net::TcpStream {
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        Write::write(self, bytes)
    }

    fn write_vectored(&mut self, buffers: &[IoSlice<'_>]) -> Result<usize> {
        Write::write_vectored(self, buffers)
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        Read::read(self, buffer)
    }

    fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> Result<usize> {
        Read::read_vectored(self, buffers)
    }

    fn peek(&mut self, buffer: &mut [u8]) -> Result<usize> {
        Self::peek(self, buffer)
    }

    fn is_ready(&mut self, to_read: bool) -> bool {
        let wanted = if to_read { PollFlags::IN } else { PollFlags::OUT };
        poll(&mut [PollFd::new(self, wanted)], Some(&Timespec::default())).unwrap() > 0
    }

    fn shutdown(&mut self) -> Result<()> {
        // Like tokio, we do not count it as an error that the connection is over already.
        match Self::shutdown(self, Shutdown::Write) {
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
            result => result,
        }
    }

    fn reset_on_drop(&mut self) {
        rustix::net::sockopt::set_socket_linger(self, Some(Duration::ZERO)).unwrap();
    }
}

fn at_once<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    call.now_or_never().unwrap_or_else(|| Err(ErrorKind::WouldBlock.into()))
}

impl End for sim::net::TcpStream {
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        self.try_write(bytes)
    }

    fn write_vectored(&mut self, buffers: &[IoSlice<'_>]) -> Result<usize> {
        at_once(AsyncWriteExt::write_vectored(self, buffers))
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.try_read(buffer)
    }

    fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> Result<usize> {
        let mut buffers: Vec<_> = buffers.iter_mut().map(|it| IoSliceMut::new(it)).collect();
        at_once(AsyncReadExt::read_vectored(self, &mut buffers))
    }

    fn peek(&mut self, buffer: &mut [u8]) -> Result<usize> {
        at_once(Self::peek(self, buffer))
    }

    fn is_ready(&mut self, to_read: bool) -> bool {
        if to_read { at_once(self.readable()).is_ok() } else { at_once(self.writable()).is_ok() }
    }

    fn shutdown(&mut self) -> Result<()> {
        at_once(Self::shutdown(self))
    }

    fn reset_on_drop(&mut self) {
        self.set_zero_linger().unwrap();
    }
}

/// What a call gave: its count and the bytes that it left in its buffers, or its error.
type Outcome = std::result::Result<(usize, Vec<u8>), ErrorKind>;

fn make(call: &Call, end: &mut Option<impl End>, step: usize) -> Outcome {
    let Some(stream) = end else { return Ok(Default::default()) };
    let (Call::Write(lengths) | Call::Read(lengths)) = call else {
        let mut bytes = Vec::new();
        let count = match *call {
            Call::Peek(length) => stream.peek((bytes.resize(length, 0), &mut bytes).1),
            Call::IsReadable => Ok(stream.is_ready(true).into()),
            Call::IsWritable => Ok(stream.is_ready(false).into()),
            Call::Shutdown => stream.shutdown().map(|()| 0),
            Call::Reset => Ok((stream.reset_on_drop(), *end = None, 0).2),
            _ => Ok((*end = None, 0).1),
        };
        return count.map(|count| (count, bytes)).map_err(|error| error.kind());
    };
    let fill = |(at, length): (usize, &usize)| pattern(step + at + length).split_off(step + at);
    let mut buffers: Vec<_> = lengths.iter().enumerate().map(fill).collect();
    let count = match (call, &mut buffers[..]) {
        (Call::Write(_), [bytes]) => stream.write(bytes),
        (Call::Write(_), all) => {
            stream.write_vectored(&Vec::from_iter(all.iter().map(|it| IoSlice::new(it))))
        }
        (_, [buffer]) => stream.read(buffer),
        (_, all) => {
            stream.read_vectored(&mut Vec::from_iter(all.iter_mut().map(|it| IoSliceMut::new(it))))
        }
    };
    count.map(|count| (count, buffers.concat())).map_err(|error| error.kind())
}

/// Makes the calls. After each one that may send something, `settle` gives that time to arrive.
async fn play(
    script: &[(usize, Call)],
    ends: [impl End; 2],
    settle: impl AsyncFn(),
) -> Vec<Outcome> {
    let (mut ends, mut outcomes) = (ends.map(Some), Vec::new());
    for (step, (end, call)) in script.iter().enumerate() {
        outcomes.push(make(call, &mut ends[*end], step));
        if matches!(call, Call::Write(_) | Call::Shutdown | Call::Drop | Call::Reset) {
            settle().await;
        }
    }
    outcomes
}

fn on_std(script: &[(usize, Call)], pause: Duration) -> Vec<Outcome> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let ends = [client, listener.accept().unwrap().0];
    for end in &ends {
        end.set_nonblocking(true).and_then(|()| end.set_nodelay(true)).unwrap();
    }
    futures::executor::block_on(play(script, ends, async || std::thread::sleep(pause)))
}

async fn on_ours(script: &[(usize, Call)], pause: Duration) -> Vec<Outcome> {
    let listener = sim::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = sim::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let ends = [client, listener.accept().await.unwrap().0];
    ends.iter().for_each(|end| end.set_nodelay(true).unwrap());
    // From the wall clock's time, which a busy machine may have left the model behind.
    let lag = || sim::io::wall_time(sim::time::now()).map_or(ms(0), |due| due.elapsed());
    play(script, ends, async || sim::time::sleep(lag() + pause).await).await
}

/// The first step at which `ours` differs from std's sockets, in words.
fn difference(script: &[(usize, Call)], std: &[Outcome], ours: &[Outcome]) -> Option<String> {
    let step = std.iter().zip(ours).position(|(std, ours)| std != ours)?;
    let count = |outcome: &Outcome| outcome.as_ref().map(|it| it.0).map_err(|kind| *kind);
    let steps: Vec<_> = script.iter().zip(std.iter().map(count)).take(step + 1).collect();
    Some(format!("{:?} at the end of {steps:?}", count(&ours[step])))
}

/// A busy machine may deliver late. So a difference counts only if it stays with longer pauses.
fn compare(seeds: u64, ours: impl Fn(&[(usize, Call)], Duration) -> Vec<Outcome>) {
    let mut kinds = std::collections::BTreeSet::new();
    for seed in 0..seeds {
        let (script, mut found) = (script(seed), None);
        for pause in [Duration::from_micros(100), ms(5), ms(250)] {
            let std = on_std(&script, pause);
            kinds.extend(std.iter().filter_map(|outcome| outcome.as_ref().err().copied()));
            found = difference(&script, &std, &ours(&script, pause));
            if found.is_none() {
                break;
            }
        }
        assert!(found.is_none(), "seed {seed} gave {}", found.unwrap_or_default());
    }
    let all = [ErrorKind::WouldBlock, ErrorKind::BrokenPipe, ErrorKind::ConnectionReset];
    assert_eq!(kinds, all.into());
}

#[test]
fn real_sockets_agree_with_stds() {
    compare(500, |script, pause| live().block_on(on_ours(script, pause)).unwrap());
}

#[test]
fn simulated_sockets_agree_with_stds() {
    compare(1_000, |script, _| runtime().block_on(on_ours(script, ms(100))).unwrap());
}

// How much a full connection takes differs between systems, so here the reference is the bytes alone.
common::on_every_kind_of_host! {
    async fn partial_writes_into_full_buffers_lose_and_repeat_nothing(ip) {
        let (mut rng, all) = (SmallRng::seed_from_u64(1), pattern(24 << 20));
        let listener = sim::net::TcpListener::bind((ip, 0)).await?;
        let mut client = sim::net::TcpStream::connect(listener.local_addr()?).await?;
        let (mut server, mut sent, mut taken, mut partial_writes) = (None, 0, 0, 0);
        while taken < all.len() {
            while sent < all.len() {
                let bytes = &all[sent..all.len().min(sent + rng.random_range(1..1 << 20))];
                let (head, body) = bytes.split_at(rng.random_range(0..bytes.len()));
                match End::write_vectored(&mut client, &[head, body].map(IoSlice::new)) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    written => {
                        let count = written?;
                        sent += count;
                        partial_writes += usize::from(count < bytes.len());
                    }
                }
            }
            // The first accept is of a connection that is full already.
            if server.is_none() {
                server = Some(listener.accept().await?.0);
            }
            let server = server.as_mut().unwrap();
            if sent == taken {
                client.writable().await?;
                continue;
            }
            let mut buffer = vec![0; rng.random_range(1..200_000)];
            let peeked = sim::net::TcpStream::peek(server, &mut buffer).await?;
            assert!(buffer[..peeked] == all[taken..][..peeked]);
            buffer.fill(0);
            let (head, body) = buffer.split_at_mut(rng.random_range(0..peeked));
            let count = End::read_vectored(server, &mut [head, body].map(IoSliceMut::new))?;
            assert!(count >= peeked && buffer[..count] == all[taken..][..count]);
            taken += count;
        }
        assert!(partial_writes > 0);
    }
}
