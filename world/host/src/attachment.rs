//! How the network, the disk and other parts of a host learn that it has stopped or booted.

/// A host's number within its runtime. Hosts count up from 1, in the order they were added.
pub type HostId = usize;

/// The number of the root host, where tasks run unless they are spawned on another host. It is always
/// up, and has no [`Host`](crate::Host) handle.
pub const ROOT: HostId = 0;

/// The way in which a host's programs are stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The power fails, so the kernel stops too. The host is down until it is restarted.
    Crash,
    /// The programs end as after `kill -9`. The kernel keeps running, and the host stays up.
    Kill,
}

/// What a fault asks of the programs of a host that can receive signals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disturbance {
    /// They should finish, because they will soon be killed.
    Terminate,
    /// They get a harmless signal, which interrupts what they wait for.
    Interrupt,
}

/// Something that keeps state for each host, such as the network or the disks.
///
/// A crash or a kill takes these steps. Every seed's run depends on their order.
///
/// 1. If the host is up, each attachment gets [`before_stop`](Self::before_stop). Disks act here.
/// 2. The host is marked as down, or as killed.
/// 3. Each attachment gets [`after_stop`](Self::after_stop). The network acts here.
/// 4. The host's tasks are dropped. Their destructors find their files and sockets gone, and so can
///    write and send nothing.
///
/// Within a step, attachments are called in the order they were attached. Each call is made inside the
/// host's runtime with nothing borrowed, so it may use a [`Host`](crate::Host) and wake tasks.
pub trait Attachment {
    /// Called when a host that is up is about to be stopped.
    fn before_stop(&self, _host: HostId, _stop: Stop) {}

    /// Called once a host is marked as down or killed. A crash calls this even if the host was down
    /// already.
    fn after_stop(&self, _host: HostId, _stop: Stop) {}

    /// Called when a host is up again after a crash, before its programs start. It is not called for
    /// a new host, nor for a restart after a kill.
    fn after_boot(&self, _host: HostId) {}

    /// Sends a signal to each of the host's programs that can receive one, and returns whether there are any.
    fn disturb(&self, _host: HostId, _disturbance: Disturbance) -> bool {
        false
    }

    /// Whether the host's kernel is itself one of its programs, as a guest's is. For such a host, a kill
    /// goes on as a crash from step 2.
    fn kernel_dies_with_programs(&self, _host: HostId) -> bool {
        false
    }
}
