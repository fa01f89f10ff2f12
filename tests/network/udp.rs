//! One suite for UDP, run on simulated sockets and on the kernel's.

use std::future::poll_fn;
use std::io::{ErrorKind, Result};
use std::net::SocketAddr;
use std::sync::Arc;

use sim::net::{Network, TcpListener, TcpStream, UdpSocket, lookup_host};
use sim::time::{sleep, timeout};

use crate::common::{self, assert_contains, kind, ms};

async fn pair(ip: &str) -> Result<(UdpSocket, UdpSocket, SocketAddr)> {
    let (client, server) = (UdpSocket::bind((ip, 0)).await?, UdpSocket::bind((ip, 0)).await?);
    let address = server.local_addr()?;
    Ok((client, server, address))
}

async fn receive(socket: &UdpSocket) -> Result<(Vec<u8>, SocketAddr)> {
    let mut buffer = vec![0; 70_000];
    let (length, from) = socket.recv_from(&mut buffer).await?;
    Ok((buffer[..length].into(), from))
}

common::on_every_kind_of_host! {
    async fn datagrams_keep_their_bounds_their_order_and_their_sender(ip) {
        let (client, server, address) = pair(ip).await?;
        let messages = [&b"one"[..], b"", &[7; 9_000]];
        for message in messages {
            assert_eq!(client.send_to(message, address).await?, message.len());
        }
        for message in messages {
            assert_eq!(receive(&server).await?, (message.into(), client.local_addr()?));
        }
        assert_eq!(kind(server.try_recv(&mut [])), Some(ErrorKind::WouldBlock));
    }

    async fn a_peek_leaves_the_datagram_and_a_short_buffer_cuts_it(ip) {
        let (client, server, address) = pair(ip).await?;
        client.writable().await?;
        client.try_send_to(b"abcdef", address)?;
        client.try_send_to(b"next", address)?;
        let mut buffer = [0; 3];
        server.readable().await?;
        assert_eq!(server.peek(&mut buffer[..2]).await?, 2);
        assert_eq!((server.try_recv(&mut buffer)?, &buffer), (3, b"abc"));
        poll_fn(|cx| server.poll_recv_from(cx, &mut buffer)).await?;
        assert_eq!(&buffer, b"nex");
    }

    async fn a_connected_socket_hears_its_peer_alone(ip) {
        let (peer, socket, address) = pair(ip).await?;
        assert_eq!(kind(socket.peer_addr()), Some(ErrorKind::NotConnected));
        assert!(socket.send(b"to nobody").await.is_err());
        socket.connect(peer.local_addr()?).await?;
        assert_eq!(socket.peer_addr()?, peer.local_addr()?);
        UdpSocket::bind((ip, 0)).await?.send_to(b"stranger", address).await?;
        peer.send_to(b"peer", address).await?;
        assert_eq!(receive(&socket).await?.0, b"peer");
        socket.send(b"reply").await?;
        assert_eq!(receive(&peer).await?, (b"reply".into(), address));
    }

    async fn only_a_connected_socket_learns_of_a_closed_port(ip) {
        let (client, deaf, address) = pair(ip).await?;
        // Connected to itself, this socket refuses all other senders, and keeps other tests off its
        // port.
        deaf.connect(address).await?;
        client.send_to(b"", address).await?;
        assert!(timeout(ms(20), receive(&client)).await.is_err());
        client.connect(address).await?;
        client.send(b"").await?;
        assert_eq!(kind(receive(&client).await), Some(ErrorKind::ConnectionRefused));

        // A send also reports and clears the error, and at most one error is pending.
        for _ in 0..3 {
            client.send(b"").await?;
            client.readable().await?;
            assert_eq!(kind(client.send(b"").await), Some(ErrorKind::ConnectionRefused));
        }
        assert!(timeout(ms(20), receive(&client)).await.is_err());
    }

    async fn the_polling_and_peeking_forms_see_what_the_others_do(ip) {
        use std::future::poll_fn;

        use sim::io::{Interest, Ready};

        let (one, other) = (UdpSocket::bind((ip, 0)).await?, UdpSocket::bind((ip, 0)).await?);
        one.connect(other.local_addr()?).await?;
        assert_eq!(kind(other.try_peek_sender()), Some(ErrorKind::WouldBlock));
        assert_eq!(other.ready(Interest::READABLE | Interest::WRITABLE).await?, Ready::WRITABLE);
        poll_fn(|cx| one.poll_send(cx, b"abc")).await?;
        poll_fn(|cx| other.poll_recv_ready(cx)).await?;
        assert_eq!(other.peek_sender().await?, one.local_addr()?);
        let mut buffer = [0; 8];
        assert_eq!(poll_fn(|cx| other.poll_peek(cx, &mut buffer)).await?, 3);
        assert_eq!(poll_fn(|cx| other.poll_recv(cx, &mut buffer)).await?, 3);
        assert_eq!(kind(other.try_peek(&mut buffer)), Some(ErrorKind::WouldBlock));

        drop(other);
        one.send(b"anyone?").await?;
        assert_eq!(one.ready(Interest::ERROR).await?, Ready::ERROR);
        assert_eq!(one.take_error()?.map(|it| it.kind()), Some(ErrorKind::ConnectionRefused));
        assert!(one.take_error()?.is_none());
    }

    async fn a_port_is_taken_until_its_socket_is_dropped(ip) {
        let (_, server, address) = pair(ip).await?;
        let error = UdpSocket::bind(address).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::AddrInUse);
        assert_contains(error, &address.to_string());
        drop(server);
        UdpSocket::bind(address).await?;
    }

    async fn bad_addresses_and_sizes_are_refused(ip) {
        let (client, server, address) = pair(ip).await?;
        let most = if address.is_ipv4() { 65_507 } else { 65_527 };
        assert!(client.send_to(&vec![0; most + 1], address).await.is_err());
        client.send_to(&vec![0; most], address).await?;
        assert_eq!(receive(&server).await?.0.len(), most);
        assert_eq!(kind(client.send_to(b"", (ip, 0)).await), Some(ErrorKind::InvalidInput));
        assert_eq!(kind(UdpSocket::bind("no port").await), Some(ErrorKind::InvalidInput));
        let other_family = if address.is_ipv4() { "::1" } else { "127.0.0.1" };
        assert!(client.send_to(b"", (other_family, address.port())).await.is_err());
    }

    async fn localhost_is_whichever_family_the_socket_has(ip) {
        let (client, server, address) = pair(if ip.contains(':') { "::1" } else { "127.0.0.1" }).await?;
        client.send_to(b"hello", format!("localhost:{}", address.port())).await?;
        assert_eq!(receive(&server).await?.0, b"hello");
    }

    async fn options_start_as_the_kernels_do_and_can_be_set(ip) {
        let socket = UdpSocket::bind((ip, 0)).await?;
        assert!(!socket.broadcast()? && socket.multicast_loop_v4()?);
        socket.set_broadcast(true)?;
        socket.set_multicast_loop_v4(false)?;
        assert!(socket.broadcast()? && !socket.multicast_loop_v4()?);
    }

    async fn receivers_are_served_in_turn_and_a_cancelled_one_takes_nothing(ip) {
        let (client, server, address) = pair(ip).await?;
        let server = Arc::new(server);
        let [first, quitter, last] = [(); 3].map(|()| {
            let server = server.clone();
            sim::spawn(async move { receive(&server).await })
        });
        sleep(ms(1)).await;
        client.send_to(b"1", address).await?;
        quitter.abort();
        client.send_to(b"2", address).await?;
        assert_eq!((first.await??.0, last.await??.0), (b"1".into(), b"2".into()));
    }

    async fn a_socket_that_nobody_reads_keeps_a_bounded_backlog_and_recovers(ip) {
        let (client, server, address) = pair(ip).await?;
        for _ in 0..40 {
            for _ in 0..50 {
                client.send_to(&[0; 1_000], address).await?;
            }
            sleep(ms(1)).await;
        }
        let mut kept = 0;
        loop {
            match timeout(ms(200), receive(&server)).await {
                Ok(Ok((bytes, _))) if bytes == b"again" => break,
                Ok(received) => kept += received.map(|_| 1)?,
                // If the model lags, more of the flood may still arrive and crowd this out, so keep
                // sending it.
                Err(_) => _ = client.send_to(b"again", address).await?,
            }
            assert!(sim::time::now().as_nanos() < 60_000_000_000, "it never recovered");
        }
        assert!((50..2_000).contains(&kept), "{kept} of 2000 datagrams were kept");
    }

    async fn a_socket_may_be_dropped_but_not_used_on_another_thread(ip) {
        let (_, server, address) = pair(ip).await?;
        let misuse = move || common::panic_of(|| server.try_recv(&mut []));
        assert_contains(std::thread::spawn(misuse).join().unwrap(), "sim::io::inlet");
        sleep(ms(1)).await;
        UdpSocket::bind(address).await?;
    }
}

#[sim::test]
async fn a_simulated_wildcard_socket_serves_both_families() -> Result<()> {
    let server = UdpSocket::bind("[::]:7").await?;
    assert_eq!(kind(UdpSocket::bind("127.0.0.1:7").await), Some(ErrorKind::AddrInUse));
    let client = UdpSocket::bind("0.0.0.0:9").await?;
    client.send_to(b"ping", "127.0.0.1:7").await?;
    let (_, from) = receive(&server).await?;
    assert_eq!(from.to_string(), "[::ffff:127.0.0.1]:9");
    server.send_to(b"pong", from).await?;
    assert_eq!(receive(&client).await?.1.to_string(), "127.0.0.1:7");
    Ok(())
}

#[test]
fn a_simulated_socket_that_nothing_will_reach_is_a_deadlock() {
    let listen = async { receive(&UdpSocket::bind("127.0.0.1:7").await?).await };
    assert_contains(common::runtime().block_on(listen).unwrap_err(), "deadlock");
}

#[sim::test]
async fn hosts_of_an_ipv4_only_network_have_no_ipv6() -> Result<()> {
    let network = Network::ipv4_only();
    let (server, client) = (network.host("server"), network.host("client"));
    assert!(server.ipv6().is_unspecified());
    let _listener = server.spawn(TcpListener::bind("0.0.0.0:80")).await??;
    let check = async {
        for (name, only) in [("server:80", "10.0.0.1:80"), ("localhost:80", "127.0.0.1:80")] {
            assert_eq!(Vec::from_iter(lookup_host(name).await?.map(|it| it.to_string())), [only]);
        }
        for address in ["[::]:80", "[::1]:80", "[fd00::1]:80", "[fd00::2]:80"] {
            assert_eq!(kind(UdpSocket::bind(address).await), Some(ErrorKind::AddrNotAvailable));
            assert_eq!(kind(TcpListener::bind(address).await), Some(ErrorKind::AddrNotAvailable));
            assert_eq!(
                kind(TcpStream::connect(address).await),
                Some(ErrorKind::NetworkUnreachable)
            );
        }
        TcpStream::connect("server:80").await
    };
    client.spawn(check).await??;
    Network::new().host("other").spawn(UdpSocket::bind("[::1]:80")).await?.map(drop)
}
