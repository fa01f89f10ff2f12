//! Relays between the root host and a simulated one.
//!
//! A gateway listens on one side, and for each client dials from the other. It uses only ordinary
//! sockets, so on the virtual clock the root's side is simply its simulated loopback.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_io::{AsyncRead, AsyncWrite};
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::task::{AbortHandle, Builder};
use twinclock_executor::time::{Instant, sleep, timeout_at};

use crate::address::{no_address, resolve};
use crate::{Host, TcpListener, TcpStream, ToSocketAddrs, UdpSocket};

/// The bytes that each direction of a TCP connection holds inside the gateway.
const CHUNK: usize = 16 << 10;

/// A TCP connection that one end has closed is reset after this much silence from the other.
const HALF_CLOSED_LIFE: Duration = Duration::from_secs(15 * 60);

/// A UDP client is forgotten after this much silence, or sooner to make room for another.
const SESSION_LIFE: Duration = Duration::from_secs(120);
const MOST_SESSIONS: usize = 1024;

/// The pause after a failed accept, which is most likely a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A relay between the outside and a simulated network. Dropping this handle leaves it running.
///
/// Its tasks are background tasks. TCP keeps its back-pressure, half close and resets from end to
/// end. A half-closed connection is reset after 15 minutes of silence. UDP remembers the 1,024
/// clients that were heard last, each for two minutes of silence.
#[derive(Debug)]
pub struct Gateway {
    address: SocketAddr,
    task: AbortHandle,
}

impl Gateway {
    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Stops listening. TCP connections that are open go on.
    pub fn close(self) {
        self.task.abort();
    }
}

/// Where a gateway's sockets are made.
#[derive(Clone)]
struct Side(Option<Host>);

const OUTSIDE: Side = Side(None);

impl Side {
    async fn run<F: Future>(&self, future: F) -> F::Output {
        let (group, mut future) = (self.0.as_ref().map_or(Group::ROOT, Host::group), pin!(future));
        poll_fn(|cx| group.enter(|| future.as_mut().poll(cx))).await
    }

    async fn resolve(&self, address: impl ToSocketAddrs) -> io::Result<Vec<SocketAddr>> {
        let addresses: Vec<_> = self.run(resolve(address)).await?.collect();
        if addresses.is_empty() { Err(no_address()) } else { Ok(addresses) }
    }
}

/// Gateways. "Outside" is the root host: the real machine on the real clock, and its simulated
/// loopback on the virtual one.
impl Host {
    /// Listens outside at `listen`, and connects each client from this host to `service`.
    ///
    /// ```
    /// # #[sim::main(clock = "virtual")] async fn main() -> std::io::Result<()> {
    /// let network = sim::net::Network::new();
    /// let (server, edge) = (network.host("server"), network.host("edge"));
    /// let gateway = edge.expose_tcp("127.0.0.1:0", "server:80").await?;
    /// println!("try: curl http://{}/", gateway.local_addr());
    /// # Ok(()) }
    /// ```
    pub async fn expose_tcp(
        &self,
        listen: impl ToSocketAddrs,
        service: impl ToSocketAddrs,
    ) -> io::Result<Gateway> {
        relay_tcp((OUTSIDE, listen), (Side(Some(self.clone())), service)).await
    }

    /// Listens on this host at `listen`, and connects each client from outside to `service`. A
    /// crash of this host closes the gateway.
    pub async fn forward_tcp(
        &self,
        listen: impl ToSocketAddrs,
        service: impl ToSocketAddrs,
    ) -> io::Result<Gateway> {
        relay_tcp((Side(Some(self.clone())), listen), (OUTSIDE, service)).await
    }

    /// Like [`expose_tcp`](Self::expose_tcp), for UDP. Each client gets a port of its own.
    pub async fn expose_udp(
        &self,
        listen: impl ToSocketAddrs,
        service: impl ToSocketAddrs,
    ) -> io::Result<Gateway> {
        relay_udp((OUTSIDE, listen), (Side(Some(self.clone())), service)).await
    }

    /// Like [`forward_tcp`](Self::forward_tcp), for UDP. Each client gets a port of its own.
    pub async fn forward_udp(
        &self,
        listen: impl ToSocketAddrs,
        service: impl ToSocketAddrs,
    ) -> io::Result<Gateway> {
        relay_udp((Side(Some(self.clone())), listen), (OUTSIDE, service)).await
    }
}

/// Starts a task on the root host, where it lives on to pass a crash of the other side along.
fn spawn(task: impl Future<Output = ()> + 'static) -> AbortHandle {
    Group::ROOT.enter(|| Builder::new().name("gateway").background(true).spawn(task)).abort_handle()
}

async fn relay_tcp(
    (near, listen): (Side, impl ToSocketAddrs),
    (far, service): (Side, impl ToSocketAddrs),
) -> io::Result<Gateway> {
    let service = far.resolve(service).await?;
    let listener = near.run(TcpListener::bind(listen)).await?;
    let address = listener.local_addr()?;
    let task = spawn(async move {
        loop {
            match listener.accept().await {
                Ok((client, _)) => _ = spawn(splice(client, far.clone(), service.clone())),
                Err(error) if error.kind() == io::ErrorKind::NetworkDown => return,
                Err(_) => sleep(ACCEPT_PAUSE).await,
            }
        }
    });
    Ok(Gateway { address, task })
}

/// Resets a stream when it is dropped, unless it ended well. A plain close would pass off a stream
/// that was cut short, by a failure or by the end of the run, as a whole one.
struct Relayed(TcpStream, Cell<bool>);

impl Drop for Relayed {
    fn drop(&mut self) {
        if !self.1.get() {
            let _ = self.0.set_zero_linger();
        }
    }
}

/// Copies both ways until both have ended.
async fn splice(client: TcpStream, far: Side, service: Vec<SocketAddr>) {
    let client = Relayed(client, Cell::new(false));
    let Ok(server) = far.run(TcpStream::connect(&service[..])).await else { return };
    let (server, last_read) = (Relayed(server, Cell::new(false)), Cell::new(Instant::now()));
    let mut there = pin!(copy(&client.0, &server.0, &last_read));
    let mut back = pin!(copy(&server.0, &client.0, &last_read));
    let first = poll_fn(|cx| match there.as_mut().poll(cx) {
        Poll::Ready(end) => Poll::Ready((end, true)),
        Poll::Pending => back.as_mut().poll(cx).map(|end| (end, false)),
    });
    // If a write failed, what that side had sent before is still to be passed on.
    let (Ok(first_was_whole), there_was_first) = first.await else { return };
    let mut rest = if there_was_first { back } else { there };
    last_read.set(Instant::now());
    while last_read.get().elapsed() < HALF_CLOSED_LIFE {
        if let Ok(end) = timeout_at(last_read.get() + HALF_CLOSED_LIFE, rest.as_mut()).await {
            let ended_well = first_was_whole && end.unwrap_or(false);
            return [&client, &server].iter().for_each(|end| end.1.set(ended_well));
        }
    }
}

/// Copies to the end, and says whether every write worked. A failed read is an error.
async fn copy(
    mut from: &TcpStream,
    mut to: &TcpStream,
    last_read: &Cell<Instant>,
) -> io::Result<bool> {
    // The ends have made their own choice about small writes.
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; CHUNK];
    loop {
        let length = poll_fn(|cx| Pin::new(&mut from).poll_read(cx, &mut buffer)).await?;
        last_read.set(Instant::now());
        if length == 0 {
            return Ok(poll_fn(|cx| Pin::new(&mut to).poll_close(cx)).await.is_ok());
        }
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            let Ok(count) = poll_fn(|cx| Pin::new(&mut to).poll_write(cx, rest)).await else {
                return Ok(false);
            };
            rest = &rest[count..];
        }
    }
}

/// One client of a UDP gateway.
struct Session {
    socket: UdpSocket,
    last_used: Cell<Instant>,
}

type Sessions = Rc<RefCell<BTreeMap<SocketAddr, (Rc<Session>, AbortHandle)>>>;

async fn relay_udp(
    (near, listen): (Side, impl ToSocketAddrs),
    (far, service): (Side, impl ToSocketAddrs),
) -> io::Result<Gateway> {
    let service = far.resolve(service).await?[0];
    let socket = near.run(UdpSocket::bind(listen)).await?;
    let address = socket.local_addr()?;
    let task = spawn(async move {
        let (socket, sessions) = (Rc::new(socket), Sessions::default());
        let mut buffer = vec![0; 1 << 16];
        while let Ok((length, client)) = socket.recv_from(&mut buffer).await {
            let mut session = sessions.borrow().get(&client).map(|known| known.0.clone());
            if session.is_none() {
                make_room(&sessions);
                session = far.run(dial(service)).await.ok();
                if let Some(session) = session.clone() {
                    let replies =
                        answer(session.clone(), Rc::downgrade(&socket), client, sessions.clone());
                    sessions.borrow_mut().insert(client, (session, spawn(replies)));
                }
            }
            if let Some(session) = session {
                session.last_used.set(Instant::now());
                // A refusal of an earlier datagram uses up one try.
                if session.socket.send(&buffer[..length]).await.is_err() {
                    let _ = session.socket.send(&buffer[..length]).await;
                }
            }
        }
    });
    Ok(Gateway { address, task })
}

fn make_room(sessions: &Sessions) {
    let mut sessions = sessions.borrow_mut();
    if sessions.len() >= MOST_SESSIONS {
        let idlest =
            sessions.iter().min_by_key(|(_, it)| it.0.last_used.get()).map(|(client, _)| *client);
        idlest.and_then(|client| sessions.remove(&client)).inspect(|(_, task)| task.abort());
    }
}

async fn dial(service: SocketAddr) -> io::Result<Rc<Session>> {
    let local: IpAddr = match service.ip() {
        ip if ip.is_loopback() => ip,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((local, 0)).await?;
    socket.connect(service).await?;
    Ok(Rc::new(Session { socket, last_used: Cell::new(Instant::now()) }))
}

/// Passes the service's replies back to one client.
async fn answer(
    session: Rc<Session>,
    gateway: std::rc::Weak<UdpSocket>,
    client: SocketAddr,
    sessions: Sessions,
) {
    let mut buffer = vec![0; 1 << 16];
    while session.last_used.get().elapsed() < SESSION_LIFE {
        let deadline = session.last_used.get() + SESSION_LIFE;
        match timeout_at(deadline, session.socket.recv(&mut buffer)).await {
            Ok(Ok(length)) => {
                let Some(gateway) = gateway.upgrade() else { break };
                session.last_used.set(Instant::now());
                let _ = gateway.send_to(&buffer[..length], client).await;
            }
            Ok(Err(error)) if error.kind() != io::ErrorKind::ConnectionRefused => break,
            Ok(Err(_)) | Err(_) => {}
        }
    }
    sessions.borrow_mut().remove(&client);
}
