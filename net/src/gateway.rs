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
use twinclock_executor::seam::Group;
use twinclock_executor::task::{AbortHandle, Builder};
use twinclock_executor::time::{Instant, sleep, timeout_at};

use crate::address::{no_address, resolve};
use crate::{Host, TcpListener, TcpStream, ToSocketAddrs, UdpSocket};

/// The bytes that each direction of a TCP connection holds inside the gateway.
const CHUNK: usize = 16 << 10;

/// A UDP client is forgotten after this much silence. No more than so many are served at once.
const SESSION_LIFE: Duration = Duration::from_secs(120);
const MOST_SESSIONS: usize = 1024;

/// The pause after a failed accept, which is most likely a lack of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A relay between the outside and a simulated network. Dropping this handle leaves it running.
///
/// Its tasks are background tasks. TCP keeps its back-pressure, half close and resets from end to
/// end. UDP serves up to 1,024 clients at once, and forgets one after two minutes of silence.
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

/// Copies both ways until both have ended. A failure on either side resets both.
async fn splice(client: TcpStream, far: Side, service: Vec<SocketAddr>) {
    let Ok(server) = far.run(TcpStream::connect(&service[..])).await else {
        return drop(client.set_zero_linger());
    };
    let mut copies =
        [Some(Box::pin(copy(&client, &server))), Some(Box::pin(copy(&server, &client)))];
    let both = poll_fn(|cx| {
        for slot in &mut copies {
            if let Some(copy) = slot
                && copy.as_mut().poll(cx)?.is_ready()
            {
                *slot = None;
            }
        }
        if copies.iter().all(Option::is_none) {
            Poll::Ready(io::Result::Ok(()))
        } else {
            Poll::Pending
        }
    });
    if both.await.is_err() {
        let _ = (client.set_zero_linger(), server.set_zero_linger());
    }
}

async fn copy(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    // The ends have made their own choice about small writes.
    to.set_nodelay(true)?;
    let mut buffer = vec![0; CHUNK];
    loop {
        let length = poll_fn(|cx| Pin::new(&mut from).poll_read(cx, &mut buffer)).await?;
        if length == 0 {
            return poll_fn(|cx| Pin::new(&mut to).poll_close(cx)).await;
        }
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            rest = &rest[poll_fn(|cx| Pin::new(&mut to).poll_write(cx, rest)).await?..];
        }
    }
}

/// One client of a UDP gateway.
struct Session {
    socket: UdpSocket,
    last_used: Cell<Instant>,
}

type Sessions = Rc<RefCell<BTreeMap<SocketAddr, Rc<Session>>>>;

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
            let mut session = sessions.borrow().get(&client).cloned();
            if session.is_none() && sessions.borrow().len() < MOST_SESSIONS {
                session = far.run(dial(service)).await.ok();
                if let Some(session) = session.clone() {
                    sessions.borrow_mut().insert(client, session.clone());
                    spawn(answer(session, Rc::downgrade(&socket), client, sessions.clone()));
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
