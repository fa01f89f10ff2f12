//! Random calls on a few sockets that share two ports.
//!
//! These are left out, because their outcome on the kernel depends on time or on chance: Nagle's algorithm and
//! `MSG_MORE` on a stream, buffers that fill, and which socket gets a packet under `SO_REUSEPORT`.

use std::cmp::{max, min};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use libc::*;

use super::wrappers::*;
use crate::outcome;
use crate::script::{Script, agrees_on_random_scripts};

const ABORT: linger = linger { l_onoff: 1, l_linger: 0 };

/// Returns a port that nothing uses. It is below the range that the system picks from, so no other test gets it.
fn free_port(kind: i32) -> u16 {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    loop {
        let port =
            10_000 + ((std::process::id() * 97 + COUNT.fetch_add(1, Relaxed)) % 22_000) as u16;
        let [probe] = fresh(Ipv6Addr::UNSPECIFIED.into(), kind);
        let is_free = at(bind, probe, (Ipv6Addr::UNSPECIFIED, port).into()) == 0;
        unsafe { close(probe) };
        if is_free {
            return port;
        }
    }
}

struct Scene<'a> {
    script: &'a mut Script,
    kind: i32,
    /// Whether packets are IPv4. An IPv6 socket then uses mapped addresses.
    is_ipv4: bool,
    ports: [u16; 2],
    /// A listener whose backlog is full, so that a connection to it stays in progress, and the client that fills it.
    jammed: [i32; 2],
    sockets: [i32; 4],
    /// The TCP sockets that have listened, with `true`, and those that have had a connection, with `false`.
    roles: Vec<(i32, bool)>,
    /// The TCP sockets that were shut down while they had no connection.
    shut_early: Vec<i32>,
    /// The pairs of named ports that TCP has tried to connect.
    pairs: Vec<[u16; 2]>,
    echo: UdpSocket,
}

impl Scene<'_> {
    fn note(&mut self, call: String, result: i64) {
        self.script.note(format!("{call} -> {result}"));
    }

    /// Waits until the loopback has delivered all that was sent, and the answers to that. It keeps packets in order.
    fn settle(&self) {
        for _ in 0..3 {
            self.echo.send(&[0]).and_then(|_| self.echo.recv(&mut [0])).unwrap();
        }
    }

    fn ip(&self, socket: i32, is_any: bool) -> IpAddr {
        match (get(socket, SOL_SOCKET, SO_DOMAIN) == AF_INET, is_any) {
            (true, true) => Ipv4Addr::UNSPECIFIED.into(),
            (true, false) => Ipv4Addr::LOCALHOST.into(),
            (false, true) => Ipv6Addr::UNSPECIFIED.into(),
            (false, false) if self.is_ipv4 => Ipv4Addr::LOCALHOST.to_ipv6_mapped().into(),
            (false, false) => Ipv6Addr::LOCALHOST.into(),
        }
    }

    /// Describes a `struct sockaddr`, with a name in place of its port.
    fn show(&self, address: &[u8]) -> String {
        let [family, _, high, low, rest @ ..] = address else { return format!("{address:?}") };
        let port = u16::from_be_bytes([*high, *low]);
        let known = [0, self.ports[0], self.ports[1]].iter().position(|&it| it == port);
        let rest: String = rest.iter().map(|byte| format!("{byte:x}")).collect();
        format!("{family}/{rest}:{}", ["0", "A", "B", "picked"][known.unwrap_or(3)])
    }

    /// Returns an address, which now and then is too short or of no known family.
    fn address(&mut self, ip: IpAddr, port: u16) -> Vec<u8> {
        let mut bytes = bytes_of(SocketAddr::new(ip, port));
        match self.script.below(40) {
            0 => bytes.truncate(8),
            1 => bytes[0] = 99,
            _ => {}
        }
        bytes
    }

    fn open(&mut self) -> i32 {
        let family = if self.is_ipv4 && self.script.below(3) > 0 { AF_INET } else { AF_INET6 };
        let (socket, reuses) =
            (unsafe { socket(family, self.kind | SOCK_NONBLOCK, 0) }, self.script.below(2));
        self.script.note(format!("new socket of family {family}, SO_REUSEADDR {reuses}"));
        set(socket, SOL_SOCKET, SO_REUSEADDR, reuses as i32);
        set(socket, IPPROTO_TCP, TCP_NODELAY, 1);
        socket
    }

    fn replace(&mut self, index: usize, socket: i32) {
        self.script.note(format!("close {index}"));
        self.shut_early.retain(|&it| it != self.sockets[index]);
        self.roles.retain(|it| it.0 != self.sockets[index]);
        unsafe { close(std::mem::replace(&mut self.sockets[index], socket)) };
    }

    /// Returns whether to go on with a `listen` or a `connect`. Linux 6.1 lets a socket that has done one of them
    /// do the other after a disconnect, as the model does, but newer kernels do not.
    fn takes_role(&mut self, socket: i32, listens: bool) -> bool {
        const CLOSED: i32 = 7;
        let is_closed = self.kind == SOCK_STREAM && state(socket) == CLOSED;
        if is_closed && self.roles.contains(&(socket, !listens)) {
            return false;
        }
        self.roles.extend(is_closed.then_some((socket, listens)));
        true
    }

    /// Versions differ in whether such a socket, or one that it accepts, sends a FIN after a passive handshake.
    fn is_shut_early(&self, socket: i32) -> bool {
        self.shut_early.contains(&socket)
    }

    fn listen(&mut self, socket: i32) {
        if !self.is_shut_early(socket) && self.takes_role(socket, true) {
            self.note("listen".into(), outcome(unsafe { listen(socket, 64) }));
        }
    }

    fn bind(&mut self, socket: i32, port: u16) {
        let is_any = self.script.below(2) == 0;
        let address = self.address(self.ip(socket, is_any), port);
        let result = outcome(unsafe { bind(socket, address.as_ptr().cast(), address.len() as _) });
        self.note(format!("bind {}", self.show(&address)), result);
        // The manual lists how a socket's name differs if it connects after such a failure.
        if result == -i64::from(EADDRINUSE) && self.roles.iter().any(|it| it.0 == socket) {
            self.roles.push((socket, true));
        }
    }

    fn connect(&mut self, socket: i32, port: u16) {
        if self.is_shared(socket)
            || name(socket).port() == port && self.is_shut_early(socket)
            || !self.takes_role(socket, false)
        {
            return;
        }
        // A SYN that meets an earlier connection between the same ports is sent again after a time.
        let pair = [min, max].map(|choose| choose(name(socket).port(), port));
        if self.kind == SOCK_STREAM && pair.iter().all(|it| self.ports.contains(it)) {
            if self.pairs.contains(&pair) {
                return;
            }
            self.pairs.push(pair);
        }
        let address = self.address(self.ip(socket, false), port);
        let result =
            outcome(unsafe { connect(socket, address.as_ptr().cast(), address.len() as _) });
        self.note(format!("connect {}", self.show(&address)), result);
    }

    /// Returns whether a UDP socket shares its port. Versions differ in whether connecting or disconnecting it then
    /// puts it ahead of the others.
    fn is_shared(&self, socket: i32) -> bool {
        let port = name(socket).port();
        let sharers = self.sockets.iter().filter(|&&it| name(it).port() == port);
        self.kind == SOCK_DGRAM && self.ports.contains(&port) && sharers.count() > 1
    }

    fn disconnect(&mut self, socket: i32) {
        if !self.is_shared(socket) {
            // For the same reason, a UDP socket does not share a port afterwards.
            if self.kind == SOCK_DGRAM {
                set(socket, SOL_SOCKET, SO_REUSEADDR, 0);
                // This sends any datagram that is held back. The manual lists the difference that it avoids.
                set(socket, IPPROTO_UDP, 1, 0);
                self.settle();
            }
            self.note(
                "disconnect".into(),
                outcome(unsafe { connect(socket, [0u8; 28].as_ptr().cast(), 28) }),
            );
        }
    }

    fn accept(&mut self, listener: i32, index: usize) {
        let (mut peer, mut length) = ([0; 28], 28);
        let accepted = outcome(unsafe {
            accept4(listener, peer.as_mut_ptr().cast(), &mut length, SOCK_NONBLOCK)
        });
        self.note(format!("accept {}", self.show(&peer[..length as usize])), accepted.min(0));
        if accepted >= 0 {
            self.replace(index, accepted as i32);
            self.roles.push((accepted as i32, false));
        }
    }

    fn send(&mut self, socket: i32) {
        let is_udp = self.kind == SOCK_DGRAM;
        let length = self.script.pick(&[0, 1, 5, 5, 40, 40, 300, if is_udp { 65_530 } else { 9 }]);
        let mut bytes = vec![self.script.below(256) as u8; length];
        let rare = [MSG_DONTWAIT, MSG_EOR, MSG_CONFIRM, MSG_MORE, MSG_OOB];
        let flags = self.script.some_of(&rare[..if is_udp { 5 } else { 3 }], 10) | MSG_NOSIGNAL;
        let (ip, port) = (self.ip(socket, false), self.script.pick(&self.ports));
        let mut to = if self.script.below(3) > 0 { self.address(ip, port) } else { Vec::new() };
        let value = self.script.pick(&[1i32, 2, 77, 300]).to_ne_bytes();
        let (level, kinds) = match self.is_ipv4 {
            true => (IPPROTO_IP, [IP_TTL, IP_TOS, IP_PKTINFO, 99]),
            false => (IPPROTO_IPV6, [IPV6_HOPLIMIT, IPV6_TCLASS, IPV6_PKTINFO, 99]),
        };
        let mut control = control(level, self.script.pick(&kinds), &value);
        control.truncate(self.script.pick(&[0, 0, 99]));
        let (start, (front, back)) = (bytes.as_ptr().cast(), bytes.split_at_mut(length / 2));
        let mut vectors = [vector(front), vector(back)];
        let header = message(&mut to, &mut vectors, &mut control);
        let call = self.script.pick(&["write", "writev", "sendto", "sendto", "sendmsg", "sendmsg"]);
        let result = outcome(unsafe {
            match call {
                "write" => write(socket, start, length),
                "writev" => writev(socket, header.msg_iov, 2),
                "sendto" => {
                    sendto(socket, start, length, flags, header.msg_name.cast(), header.msg_namelen)
                }
                _ => sendmsg(socket, &header, flags),
            }
        });
        self.note(format!("{call} {length} {flags:#x} {} {control:?}", self.show(&to)), result);
    }

    fn receive(&mut self, socket: i32) {
        let flags = [MSG_PEEK, MSG_TRUNC, MSG_WAITALL, MSG_DONTWAIT, MSG_CMSG_CLOEXEC];
        let flags =
            self.script.some_of(&flags, 5) | self.script.some_of(&[MSG_OOB, MSG_ERRQUEUE], 30);
        let (length, mut bytes, mut from) = (self.script.pick(&[0, 3, 20, 500]), [0; 500], [0; 28]);
        let mut control = vec![0; self.script.pick(&[0, 8, 18, 30, 200, 200])];
        let (start, (front, back)) =
            (bytes.as_mut_ptr().cast(), bytes[..length].split_at_mut(length / 2));
        let mut vectors = [vector(front), vector(back)];
        let room = self.script.pick(&[6, 28, 28]);
        let mut entry =
            mmsghdr { msg_hdr: message(&mut from[..room], &mut vectors, &mut control), msg_len: 0 };
        let call =
            self.script.pick(&["read", "readv", "recvfrom", "recvmsg", "recvmsg", "recvmmsg"]);
        let header = &mut entry.msg_hdr;
        let result = outcome(unsafe {
            match call {
                "read" => read(socket, start, length),
                "readv" => readv(socket, header.msg_iov, 2),
                "recvfrom" => recvfrom(
                    socket,
                    start,
                    length,
                    flags,
                    header.msg_name.cast(),
                    &mut header.msg_namelen,
                ),
                "recvmsg" => recvmsg(socket, header, flags),
                _ => recvmmsg(socket, &mut entry, 1, flags, null_mut()) as isize,
            }
        });
        self.note(format!("{call} {length} {flags:#x}"), result);
        let msghdr { msg_namelen, msg_flags, msg_controllen, .. } = entry.msg_hdr;
        let sum = bytes.iter().fold(0u32, |sum, &byte| sum.wrapping_mul(31) ^ u32::from(byte));
        control.retain(|&byte| byte != 0);
        let lengths = (entry.msg_len, msg_namelen, msg_controllen);
        self.script
            .note(format!("  {sum:x} {} {msg_flags:#x} {lengths:?} {control:?}", self.show(&from)));
    }

    fn set_option(&mut self, socket: i32) {
        let choices: &[_] = match (self.kind, self.is_ipv4) {
            (SOCK_STREAM, _) => &[(SOL_SOCKET, SO_RCVLOWAT), (IPPROTO_IPV6, IPV6_V6ONLY)],
            (_, true) => &[
                (IPPROTO_IP, IP_PKTINFO),
                (IPPROTO_IP, IP_RECVTTL),
                (IPPROTO_IP, IP_RECVTOS),
                (IPPROTO_IP, IP_TTL),
                (IPPROTO_IP, IP_TOS),
                (IPPROTO_IPV6, IPV6_RECVPKTINFO),
                (IPPROTO_UDP, 1),
            ],
            (_, false) => &[
                (IPPROTO_IPV6, IPV6_RECVPKTINFO),
                (IPPROTO_IPV6, IPV6_RECVHOPLIMIT),
                (IPPROTO_IPV6, IPV6_RECVTCLASS),
                (IPPROTO_IPV6, IPV6_UNICAST_HOPS),
                (IPPROTO_IPV6, IPV6_TCLASS),
                (IPPROTO_IPV6, IPV6_V6ONLY),
                (IPPROTO_UDP, 1),
            ],
        };
        let ((level, option), value) = (self.script.pick(choices), self.script.pick(&[0, 1, 10]));
        // Linux leaves zeros in the packet info of a datagram that came before the option was set. The model does not.
        if matches!(option, IP_PKTINFO | IPV6_RECVPKTINFO) && events(socket) & POLLIN != 0 {
            return;
        }
        let result = outcome(set(socket, level, option, value));
        self.note(format!("set {level} {option} {value}"), result);
    }

    fn inspect(&mut self, socket: i32) {
        for call in [getsockname, getpeername] {
            let (mut address, mut length) = ([0; 28], 28);
            let result = outcome(unsafe { call(socket, address.as_mut_ptr().cast(), &mut length) });
            self.note(format!("name {}", self.show(&address[..length as usize])), result);
        }
        let (set, mut event) =
            (unsafe { epoll_create1(0) }, epoll_event { events: 0x23ff, u64: 0 });
        let script = &mut *self.script;
        calls! { script:
            count(socket, FIONREAD); get(socket, SOL_SOCKET, SO_ACCEPTCONN);
            epoll_ctl(set, EPOLL_CTL_ADD, socket, &mut event); epoll_wait(set, &mut event, 1, 0); event.events;
            close(set);
        }
        // When a FIN is acknowledged depends on time, so the two states of FIN-WAIT count as one.
        script.note(format!("state {}", Some(state(socket)).filter(|&it| it != 5).unwrap_or(4)));
    }

    fn step(&mut self) {
        let index = self.script.below(4);
        let (socket, port) = (self.sockets[index], self.script.pick(&self.ports));
        let (other, how) = (self.script.below(4), self.script.below(4) as i32);
        self.script.note(format!("socket {index}:"));
        let script = &mut *self.script;
        match script.below(32) {
            0 => self.bind(socket, 0),
            1 | 2 => self.bind(socket, port),
            3 => self.listen(socket),
            4..7 => self.connect(socket, port),
            7 if self.kind == SOCK_STREAM => self.connect(socket, name(self.jammed[0]).port()),
            8 => self.disconnect(socket),
            9 => self.accept(socket, other),
            10 | 11 if self.kind == SOCK_STREAM => self.accept(self.sockets[0], other.max(1)),
            12 => {
                let result = outcome(unsafe { shutdown(socket, how) });
                self.shut_early.extend((result < 0 && self.kind == SOCK_STREAM).then_some(socket));
                self.note(format!("shutdown {how}"), result);
            }
            13 => {
                if how == 0 {
                    calls! { script: set(socket, SOL_SOCKET, SO_LINGER, ABORT); }
                }
                let new = self.open();
                self.replace(index, new);
            }
            14 => {
                calls! { script: get(socket, SOL_SOCKET, SO_ERROR); }
            }
            15 | 16 => self.inspect(socket),
            7 | 10 | 17 => self.set_option(socket),
            18..25 => self.send(socket),
            _ => self.receive(socket),
        }
        self.settle();
        self.script.note(format!("  events {:x?}", self.sockets.map(events)));
    }
}

fn play(script: &mut Script, kind: i32) {
    script.compare_numbers();
    let (is_ipv4, ports) = (script.below(2) == 0, [kind; 2].map(free_port));
    let ip = if is_ipv4 { IpAddr::from(Ipv4Addr::LOCALHOST) } else { Ipv6Addr::LOCALHOST.into() };
    let (jammed @ [listener, client], echo) =
        (fresh(ip, SOCK_STREAM), UdpSocket::bind((ip, 0)).unwrap());
    echo.connect(echo.local_addr().unwrap()).unwrap();
    calls! { script: at(bind, listener, (ip, 0).into()); listen(listener, 0); at(connect, client, name(listener)); }
    once(listener, POLLIN);

    // Most scripts start with a server and a client, so that most calls are made on sockets that are in use.
    let mut scene = Scene {
        script,
        kind,
        is_ipv4,
        ports,
        jammed,
        sockets: [0; 4],
        roles: Vec::new(),
        pairs: Vec::new(),
        shut_early: Vec::new(),
        echo,
    };
    let [first, second, ..] = [0, 1, 2, 3].map(|index| {
        scene.sockets[index] = scene.open();
        scene.sockets[index]
    });
    if scene.script.below(5) > 0 {
        scene.bind(first, ports[0]);
        scene.listen(first);
        scene.connect(second, ports[0]);
        scene.settle();
        scene.accept(first, 2);
    }
    (0..60).for_each(|_| scene.step());
    for socket in scene.sockets.into_iter().chain(jammed) {
        set(socket, SOL_SOCKET, SO_LINGER, ABORT);
        unsafe { close(socket) };
    }
}

/// The loopback has a queue for each processor, so it keeps packets in order only for a thread that stays on one.
fn stay_on_this_processor() {
    let mut processors = unsafe { std::mem::zeroed() };
    unsafe { CPU_SET(sched_getcpu() as usize, &mut processors) };
    assert_eq!(unsafe { sched_setaffinity(0, size_of::<cpu_set_t>(), &processors) }, 0);
}

#[sim::test(isolated)]
async fn random_calls_on_tcp_sockets_give_what_the_kernel_gives() {
    stay_on_this_processor();
    agrees_on_random_scripts(40, |script| play(script, SOCK_STREAM)).await;
}

#[sim::test(isolated)]
async fn random_calls_on_udp_sockets_give_what_the_kernel_gives() {
    stay_on_this_processor();
    agrees_on_random_scripts(40, |script| play(script, SOCK_DGRAM)).await;
}
