//! The requests of `ioctl` that terminals have. `ioctl_tty(2)` describes them.

use libc::{EINVAL, ENOTTY, EPERM, Ioctl};

use super::End;
use super::discipline::Termios;
use crate::executable::caller::ExeCaller;
use crate::executable::system::line_devices::LineWriter;
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::File;
use crate::memory::Ptr;

/// Answers a request if the file is a terminal, and the request is not one that every file has.
pub fn ioctl(
    caller: &ExeCaller<'_>,
    file: &File,
    request: Ioctl,
    argp: Ptr<u8>,
) -> Option<Result<()>> {
    use libc::*;
    if request == TCGETS && file.downcast::<LineWriter>().is_ok() {
        // This makes `isatty` true, and so makes libraries flush each line.
        return Some(caller.memory.write_bytes(argp, &[0; Termios::SIZE]));
    }
    let is_general =
        matches!(request, FIONBIO | FIONREAD | TIOCOUTQ | FIOASYNC | FIOCLEX | FIONCLEX);
    let end = file.downcast::<End>().ok().filter(|_| !is_general)?;
    Some(match request {
        _ if end.terminal.is_hung_up.get() => {
            Err(Errno(if request == TIOCSPGRP { ENOTTY } else { EIO }))
        }
        TIOCSCTTY | TIOCNOTTY | TIOCGPGRP | TIOCSPGRP | TIOCGSID => {
            control_jobs(caller, end, request, argp)
        }
        _ => configure(caller, end, request, argp).inspect(|()| end.terminal.notify()),
    })
}

fn configure(caller: &ExeCaller<'_>, end: &End, request: Ioctl, argp: Ptr<u8>) -> Result<()> {
    let (terminal, memory, value) = (&end.terminal, caller.memory, argp.address() as i32);
    let discipline = || terminal.discipline.borrow_mut();
    match request {
        libc::TCGETS => memory.write_bytes(argp, &discipline().termios().to_bytes())?,
        libc::TCSETS | libc::TCSETSW | libc::TCSETSF => {
            let mut bytes = [0; Termios::SIZE];
            memory.read_bytes(argp, &mut bytes)?;
            if request == libc::TCSETSF {
                discipline().discard_input();
            }
            discipline().set_termios(Termios::from_bytes(&bytes));
        }
        libc::TCFLSH => {
            require(matches!(value, libc::TCIFLUSH | libc::TCOFLUSH | libc::TCIOFLUSH), EINVAL)?;
            match end.is_master {
                // Nothing that an end has written is still on its way.
                _ if value == libc::TCOFLUSH => {}
                true => discipline().output.clear(),
                false => discipline().discard_input(),
            }
        }
        libc::TCXONC => match value {
            libc::TCOOFF | libc::TCOON if !end.is_master => {
                discipline().is_stopped = value == libc::TCOOFF
            }
            _ => return Err(INVALID),
        },
        // There is no output to wait for, and a pseudo-terminal ignores a break.
        libc::TCSBRK | libc::TCSBRKP | libc::TIOCSBRK | libc::TIOCCBRK => {}
        libc::TIOCGWINSZ => memory.write(argp.at_offset(0), terminal.size.get())?,
        libc::TIOCSWINSZ => {
            let size = memory.read(argp.at_offset(0))?;
            if terminal.size.replace(size) != size {
                terminal.signal_foreground(libc::SIGWINCH);
            }
        }
        libc::TIOCGETD => memory.write(argp.at_offset(0), 0i32)?,
        libc::TIOCGPTN if end.is_master => memory.write(argp.at_offset(0), terminal.number)?,
        libc::TIOCSPTLCK if end.is_master => {
            terminal.is_locked.set(memory.read::<i32>(argp.at_offset(0))? != 0)
        }
        _ => return Err(Errno(ENOTTY)),
    }
    Ok(())
}

fn control_jobs(caller: &ExeCaller<'_>, end: &End, request: Ioctl, argp: Ptr<u8>) -> Result<()> {
    let (terminal, process, id) = (&end.terminal, &caller.exe.process, argp.at_offset::<i32>(0));
    let (session, own_session) = (terminal.session(), process.family.session.get());
    let is_own = session == Some(own_session);
    match request {
        libc::TIOCSCTTY if session == Some(process.id()) => Ok(()),
        libc::TIOCSCTTY => terminal.control(process),
        libc::TIOCGPGRP if is_own || end.is_master => {
            caller.memory.write(id, session.map_or(0, |_| terminal.foreground.get()))
        }
        libc::TIOCGSID if is_own || end.is_master => {
            caller.memory.write(id, session.ok_or(Errno(ENOTTY))?)
        }
        libc::TIOCSPGRP if is_own => {
            let group = caller.memory.read(id)?;
            require(group >= 0, EINVAL)?;
            let member = process.table.group(group).pop().ok_or(Errno(libc::ESRCH))?;
            require(member.family.session.get() == own_session, EPERM)?;
            terminal.foreground.set(group);
            Ok(())
        }
        libc::TIOCNOTTY if is_own => {
            // A terminal belongs to a whole session here, so only the leader can give it up.
            require(process.id() == own_session, EPERM)?;
            [libc::SIGHUP, libc::SIGCONT].into_iter().for_each(|it| terminal.signal_foreground(it));
            terminal.leader.take();
            Ok(())
        }
        _ => Err(Errno(ENOTTY)),
    }
}
