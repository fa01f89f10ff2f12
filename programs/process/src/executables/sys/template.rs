//! The template: an empty station, of which every new address space is a copy.
//!
//! All that confines a program is set up here once, and is inherited. There are three walls:
//!
//! 1. Syscall user dispatch traps every system call that the stub does not make.
//! 2. A seccomp filter does the same, also for the old `vsyscall` page. It lets the stub make only the calls that
//!    it needs, none of which opens a file or a socket, or signals a process.
//! 3. Where namespaces are allowed, stations have a network of their own, with no interface that is up.

use std::io;
use std::ops::Range;

use twinclock_kernel::{Errno, Failure, Result};

use super::maps;
use super::sharing::Sharing;
use super::station::{Home, Station};
use super::stub::{CODE, END, PAGE, RECALL, Routine, STOP};

/// The end of the addresses that Linux gives to a process unless it asks for more.
const TOP: usize = (1 << 47) - PAGE;

/// The signals that the stub handles. A station blocks all others.
const HANDLED: [i32; 8] = {
    use libc::*;
    [SIGSYS, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, STOP, RECALL]
};

/// The real system calls that a station makes once it is set up.
const NEEDED: [libc::c_long; 12] = {
    use libc::*;
    [
        SYS_futex,
        SYS_mmap,
        SYS_munmap,
        SYS_mprotect,
        SYS_mremap,
        SYS_madvise,
        SYS_clone,
        SYS_prctl,
        SYS_getppid,
        SYS_sigaltstack,
        SYS_rt_sigreturn,
        SYS_exit_group,
    ]
};

/// Returns an error that says what could not be done, and why.
fn failed_to(what: &str, failure: Failure) -> io::Error {
    let cause =
        io::Error::from_raw_os_error(if let Errno(errno) = failure { errno } else { libc::ENOSYS });
    io::Error::new(cause.kind(), format!("executables cannot be run, because {what}: {cause}"))
}

/// Fails if the processor or the real kernel lacks something that stations need.
pub fn check_machine() -> io::Result<()> {
    const HWCAP2_FSGSBASE: u64 = 1 << 1;
    // SAFETY: `getauxval` has no preconditions.
    let has_fs_base = unsafe { libc::getauxval(libc::AT_HWCAP2) } & HWCAP2_FSGSBASE != 0;
    if has_fs_base && is_x86_feature_detected!("xsave") {
        return Ok(());
    }
    let problem = "executables cannot be run, because the FSGSBASE and XSAVE instructions are not available: \
                   they need Linux 5.11 or later, and do not run under valgrind or an emulator";
    Err(io::Error::new(io::ErrorKind::Unsupported, problem))
}

/// Starts the template. Of the simulator's mappings it keeps only the stub, and what `sharing` needs.
pub fn start(home: Home, sharing: Option<&Sharing>) -> io::Result<Station> {
    use libc::{CLONE_NEWIPC, CLONE_NEWNET, CLONE_NEWUSER, CLONE_NEWUTS};
    let fork = || {
        let twin = home.start_twin()?;
        twin.copy(CLONE_NEWUSER | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWUTS)
            .or_else(|_| twin.copy(0))
    };
    let template = fork().map_err(|it| failed_to("no OS process could be started", it))?;
    empty(&template, sharing.map_or(&[], |it| &it.constant))
        .map_err(|it| failed_to("an address space could not be emptied", it))?;
    catch_signals(&template).map_err(|it| failed_to("signals could not be caught", it))?;
    dispatch_calls(&template).map_err(|it| {
        let what = "the kernel has no syscall user dispatch, which came with Linux 5.11";
        io::Error::new(io::ErrorKind::Unsupported, failed_to(what, it).to_string())
    })?;
    trap_instructions(&template)
        .map_err(|it| failed_to("the time-stamp counter could not be trapped", it))?;
    // A container may forbid filters, and the first wall is enough by itself.
    let _ = filter_calls(&template);
    // If this fails, the runtime's thread stays at home.
    let _ = sharing.map(|sharing| sharing.allow_travel(&template));
    Ok(template)
}

fn empty(template: &Station, kept: &[Range<usize>]) -> Result<()> {
    // Linux may have sealed its own mappings, such as the vDSO.
    let mut special = Vec::new();
    maps::for_each(|it| {
        special.extend((it.name.starts_with(b"[v") && it.range.end <= TOP).then_some(it.range))
    });
    let mut ranges = [kept, &special, &[CODE..END, TOP..TOP]].concat();
    ranges.sort_unstable_by_key(|range| range.start);
    // SAFETY: the template has a copy of the address space, and the stub is left out.
    let unmap = |range: Range<usize>| unsafe {
        template.syscall(libc::SYS_munmap, &[range.start, range.len()])
    };
    let mut next = 0;
    for range in ranges {
        if next < range.start {
            unmap(next..range.start)?;
        }
        next = range.end;
    }
    special.into_iter().for_each(|range| _ = unmap(range));
    Ok(())
}

fn catch_signals(template: &Station) -> Result<()> {
    const SA_RESTORER: usize = 0x0400_0000;
    let flags = (libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER) as usize | SA_RESTORER;
    let action =
        template.show(&[Routine::Handler.address(), flags, Routine::Restorer.address(), 0]);
    // SAFETY: these calls change only the template's own signals and scheduling.
    unsafe {
        for signal in HANDLED {
            template.syscall(libc::SYS_rt_sigaction, &[signal as usize, action, 0, 8])?;
        }
        let mask =
            template.show(&[HANDLED.iter().fold(usize::MAX, |mask, it| mask & !(1 << (it - 1)))]);
        template.syscall(libc::SYS_rt_sigprocmask, &[libc::SIG_SETMASK as usize, mask, 0, 8])?;
        // A station that is woken then waits for its waker to sleep, which saves two switches.
        let _ = template.syscall(
            libc::SYS_sched_setscheduler,
            &[0, libc::SCHED_BATCH as usize, template.show(&[0])],
        );
    }
    Ok(())
}

/// The stub asks for this in each new station. Asking again here shows whether that works.
fn dispatch_calls(template: &Station) -> Result<usize> {
    const PR_SET_SYSCALL_USER_DISPATCH: usize = 59;
    // SAFETY: the call changes only the template.
    unsafe { template.syscall(libc::SYS_prctl, &[PR_SET_SYSCALL_USER_DISPATCH, 1, CODE, PAGE]) }
}

/// Makes `rdtsc` fault, and `cpuid` too where the processor can, so that the kernel answers them.
fn trap_instructions(template: &Station) -> Result<usize> {
    const ARCH_SET_CPUID: usize = 0x1012;
    // SAFETY: the calls change only the template.
    unsafe {
        let _ = template.syscall(libc::SYS_arch_prctl, &[ARCH_SET_CPUID, 0]);
        template
            .syscall(libc::SYS_prctl, &[libc::PR_SET_TSC as usize, libc::PR_TSC_SIGSEGV as usize])
    }
}

fn filter_calls(template: &Station) -> Result<usize> {
    use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let instruction = |code: u32, skip_if_true: usize, value: u32| {
        code as usize | skip_if_true << 16 | (value as usize) << 32
    };
    let load = |offset: usize| instruction(BPF_LD | BPF_W | BPF_ABS, 0, offset as u32);
    let (trap, pointer) = (instruction(BPF_RET, 0, libc::SECCOMP_RET_TRAP), 8);
    let mut program = vec![
        load(pointer + 4),
        instruction(BPF_JMP | BPF_JEQ, 1, (CODE >> 32) as u32),
        trap,
        load(pointer),
        instruction(BPF_ALU | BPF_AND, 0, !(PAGE as u32 - 1)),
        instruction(BPF_JMP | BPF_JEQ, 1, CODE as u32),
        trap,
        load(0),
    ];
    let allow =
        |(index, &number)| instruction(BPF_JMP | BPF_JEQ, NEEDED.len() - index, number as u32);
    program.extend(NEEDED.iter().enumerate().map(allow));
    program.extend([trap, instruction(BPF_RET, 0, libc::SECCOMP_RET_ALLOW)]);
    let header = [program.len(), template.show(&[]) + 2 * size_of::<usize>()];
    let header = template.show(&[&header[..], &program].concat());
    let (mode, flags) =
        (libc::SECCOMP_SET_MODE_FILTER as usize, libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW as usize);
    // SAFETY: the calls change only the template.
    unsafe {
        template.syscall(libc::SYS_prctl, &[libc::PR_SET_NO_NEW_PRIVS as usize, 1])?;
        template.syscall(libc::SYS_seccomp, &[mode, flags, header])
    }
}
