//! Copying control messages to and from a program.

use libc::{SOL_SOCKET, cmsghdr};

use super::vectors::MsgHdr;
use crate::caller::Caller;
use crate::credentials::Credentials;
use crate::descriptors::MOST_OPEN;
use crate::failure::{INVALID, Refused, Result, hint, require};
use crate::socket::Extras;
use crate::socket::control::{Control, Identity};

const HEADER: usize = size_of::<cmsghdr>();

/// The most bytes of control messages that a send takes, like Linux's `net.core.optmem_max`.
const MOST_BYTES: usize = 20 << 10;

/// The most descriptors in one message: `SCM_MAX_FD`.
const MOST_FILES: usize = 253;

/// Reads the control messages of a send on a socket of `family`.
pub fn read(caller: &Caller<'_>, header: &MsgHdr, family: i32) -> Result<Extras> {
    require(header.msg_controllen <= MOST_BYTES, libc::ENOBUFS)?;
    let (mut extras, mut at) = (Extras::default(), 0);
    let credentials = caller.process.credentials().filter(|_| family == libc::AF_UNIX);
    while at + HEADER <= header.msg_controllen {
        let cmsghdr { cmsg_len, cmsg_level, cmsg_type } =
            caller.memory.read(header.msg_control.at_offset(at))?;
        require((HEADER..=header.msg_controllen - at).contains(&cmsg_len), libc::EINVAL)?;
        match (cmsg_level, cmsg_type) {
            (SOL_SOCKET, libc::SCM_RIGHTS) if family == libc::AF_UNIX && credentials.is_none() => {
                return Err(Refused(hint::PASSED_DESCRIPTOR));
            }
            (
                SOL_SOCKET,
                libc::SCM_RIGHTS
                | libc::SCM_CREDENTIALS
                | libc::SO_MARK
                | libc::SO_PRIORITY
                | libc::SO_TIMESTAMPING
                | libc::SO_TXTIME,
            ) => {}
            // UDP's only message asks for segmentation offload, and a kernel without that refuses it.
            (SOL_SOCKET | libc::SOL_UDP, _) => return Err(INVALID),
            _ => {}
        }
        let mut data = vec![0; cmsg_len - HEADER];
        caller.memory.read_bytes(header.msg_control.at_offset::<u8>(at + HEADER), &mut data)?;
        match (cmsg_level, cmsg_type, &credentials) {
            (SOL_SOCKET, libc::SCM_RIGHTS, Some(own)) => {
                let descriptors = data.as_chunks().0;
                require(extras.files.len() + descriptors.len() <= MOST_FILES, libc::EINVAL)?;
                for &fd in descriptors {
                    extras.files.push(caller.file(i32::from_ne_bytes(fd))?);
                }
                extras.most_in_flight = if own.is_privileged() {
                    MOST_OPEN
                } else {
                    caller.process.descriptors.limit()
                };
            }
            (SOL_SOCKET, libc::SCM_CREDENTIALS, Some(own)) => {
                extras.sender = Some(claimed_identity(&data, caller.process.id, own)?);
            }
            (SOL_SOCKET, _, Some(_)) => return Err(INVALID),
            _ => extras.controls.push(Control { name: (cmsg_level, cmsg_type), data }),
        }
        at += cmsg_len.next_multiple_of(size_of::<usize>());
    }
    Ok(extras)
}

/// Parses a `struct ucred`. Only root may claim ids that are not its own.
fn claimed_identity(data: &[u8], process_id: i32, own: &Credentials) -> Result<Identity> {
    let (&[process, user, group], []) = data.as_chunks() else { return Err(INVALID) };
    let (process, [user, group]) =
        (i32::from_ne_bytes(process), [user, group].map(u32::from_ne_bytes));
    require(user != u32::MAX && group != u32::MAX, libc::EINVAL)?;
    let is_true = process == process_id && own.user.has(user) && own.group.has(group);
    require(is_true || own.is_privileged(), libc::EPERM)?;
    require(process > 0, libc::ESRCH).map(|()| Identity { process, user, group })
}

/// Writes as much of the control messages as fits, and sets the header's length and its `MSG_CTRUNC`. Files that
/// do not fit, in the buffer or in the process's table, are closed. The header has `MSG_CMSG_CLOEXEC` if the call has.
pub fn write(caller: &Caller<'_>, header: &mut MsgHdr, extras: Extras) -> Result<()> {
    let room = if header.msg_control.is_null() { 0 } else { header.msg_controllen };
    header.msg_controllen = 0;
    let sender = extras
        .sender
        .map(|it| Control { name: (SOL_SOCKET, libc::SCM_CREDENTIALS), data: it.to_bytes() });
    for control in extras.controls.iter().chain(&sender) {
        append(caller, header, room, control)?;
    }
    let most = (room - header.msg_controllen).saturating_sub(HEADER) / size_of::<i32>();
    let flags = if header.msg_flags & libc::MSG_CMSG_CLOEXEC == 0 { 0 } else { libc::O_CLOEXEC };
    let count = extras.files.len();
    let added = Vec::from_iter(
        extras.files.into_iter().take(most).map_while(|file| caller.add_file(file, flags).ok()),
    );
    if added.len() < count {
        header.msg_flags |= libc::MSG_CTRUNC;
    }
    if added.is_empty() {
        return Ok(());
    }
    let data = added.iter().flat_map(|fd| fd.to_ne_bytes()).collect();
    append(caller, header, room, &Control { name: (SOL_SOCKET, libc::SCM_RIGHTS), data })
        .inspect_err(|_| added.iter().for_each(|&fd| _ = caller.process.descriptors.close(fd)))
}

/// Writes one control message behind those that the header has, in a buffer of `room` bytes.
fn append(caller: &Caller<'_>, header: &mut MsgHdr, room: usize, control: &Control) -> Result<()> {
    let (Control { name: (cmsg_level, cmsg_type), data }, at) = (control, header.msg_controllen);
    let cmsg_len = (HEADER + data.len()).min(room - at);
    if cmsg_len < HEADER + data.len() {
        header.msg_flags |= libc::MSG_CTRUNC;
    }
    if cmsg_len >= HEADER {
        let start = cmsghdr { cmsg_len, cmsg_level: *cmsg_level, cmsg_type: *cmsg_type };
        caller.memory.write(header.msg_control.at_offset(at), start)?;
        let to = header.msg_control.at_offset::<u8>(at + HEADER);
        caller.memory.write_bytes(to, &data[..cmsg_len - HEADER])?;
        header.msg_controllen = room.min(at + cmsg_len.next_multiple_of(size_of::<usize>()));
    }
    Ok(())
}
