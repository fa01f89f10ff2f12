//! Creating processes and threads, `execve`, `wait`, groups, sessions, users and limits, beside Linux.

use std::ffi::CString;
use std::io::{Read, Write, pipe};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::ptr::{null, null_mut};

use libc::*;
use sim::process::Command;
use sim::rand::Sequence;

use crate::harness::{same_as_linux, seeds, simulated};
use crate::kernel::outcome;

/// Prints the text and the outcome of each call.
macro_rules! show {
    ($($call:expr),+ $(,)?) => {{$(println!("{} = {}", stringify!($call), outcome($call));)+}};
}

/// Forks a child that exits with what `body` returns.
fn forked(body: impl FnOnce() -> i32) -> i32 {
    match unsafe { fork() } {
        0 => unsafe { _exit(body()) },
        child => child,
    }
}

/// Returns the status word of a child, or the negative of `errno`.
fn status_of(child: i32, options: i32) -> i64 {
    let mut status = 0;
    let found = outcome(unsafe { waitpid(child, &mut status, options) });
    if found > 0 {
        (status & !0x80 | if status == 0xffff { 0x80 } else { 0 }).into()
    } else {
        found
    }
}

/// Returns the outcome of `waitid`, with `si_code` and `si_status`.
fn info_of(kind: idtype_t, id: i32, options: i32) -> (i64, i32, i32) {
    unsafe {
        let mut info = std::mem::zeroed();
        (outcome(waitid(kind, id as u32, &mut info, options)), info.si_code, info.si_status())
    }
}

#[sim::test(isolated, strict)]
async fn wait_reports_each_change_of_a_child_once() {
    same_as_linux(|| unsafe {
        show!(wait(null_mut()), waitpid(-1, null_mut(), WEXITED), waitpid(i32::MIN, null_mut(), 0));
        let child = forked(|| pause());
        let pidfd = syscall(SYS_pidfd_open, child, O_NONBLOCK) as i32;
        let mut ready = pollfd { fd: pidfd, events: POLLIN, revents: 0 };
        show!(waitpid(child, null_mut(), WNOHANG), poll(&mut ready, 1, 0), fcntl(pidfd, F_GETFD));
        show!(waitpid(child, null_mut(), __WCLONE), syscall(SYS_pidfd_open, 0, 0));
        println!(
            "{:?}",
            [(P_PIDFD, pidfd), (P_PIDFD, 0), (P_PID, 0), (9, 0)]
                .map(|it| info_of(it.0, it.1, WEXITED))
        );
        for (signal, option) in [(SIGSTOP, WSTOPPED), (SIGCONT, WCONTINUED)] {
            kill(child, signal);
            let peeked = info_of(P_PID, child, option | WNOWAIT);
            println!(
                "{peeked:?} {:#x} {}",
                status_of(child, option),
                status_of(child, option | WNOHANG)
            );
        }
        show!(kill(child, SIGTERM), poll(&mut ready, 1, -1), kill(child, 0));
        println!("{:?} {:?}", info_of(P_ALL, 0, WSTOPPED), info_of(P_PIDFD, pidfd, WEXITED));
        show!(
            kill(child, 0),
            syscall(SYS_pidfd_open, child, 0),
            syscall(SYS_pidfd_getfd, pidfd, 0, 0)
        );
        println!("{:#x}", status_of(forked(|| 0x1ff), 0));
        signal(SIGCHLD, SIG_IGN);
        println!("ignored: {}", status_of(forked(|| 1), 0));
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn an_orphan_is_adopted_and_a_stopped_orphaned_group_is_hung_up() {
    same_as_linux(|| unsafe {
        show!(setsid().min(0), setsid(), prctl(PR_SET_CHILD_SUBREAPER, 1));
        for is_stopped in [false, true] {
            let parent = forked(|| {
                setsid();
                let (mut reader, writer) = pipe().unwrap();
                let child = forked(|| {
                    setpgid(0, 0);
                    prctl(PR_SET_PDEATHSIG, if is_stopped { 0 } else { SIGUSR1 });
                    drop(writer);
                    pause()
                });
                reader.read_to_end(&mut Vec::new()).unwrap();
                if is_stopped {
                    kill(child, SIGSTOP);
                    status_of(child, WUNTRACED);
                }
                7
            });
            println!("{:#x} {:#x}", status_of(parent, 0), status_of(-1, 0));
        }
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn the_end_of_a_session_leader_hangs_up_its_terminals_foreground_group() {
    same_as_linux(|| unsafe {
        let (mut master, mut slave) = (0, 0);
        show!(
            openpty(&mut master, &mut slave, null_mut(), null(), null()),
            prctl(PR_SET_CHILD_SUBREAPER, 1)
        );
        let leader = forked(|| login_tty(slave) + forked(|| pause()).min(0));
        println!("{} {}", status_of(leader, 0), status_of(-1, 0));
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn a_process_outlives_its_main_thread_and_any_thread_may_exec() {
    same_as_linux(|| unsafe {
        for executes in [false, true] {
            let child = forked(|| {
                let (main, id) = (pthread_self(), getpid().to_string());
                std::thread::spawn(move || {
                    pthread_join(main, null_mut());
                    let check = format!("test $$ = {id} && exit 5");
                    executes.then(|| std::process::Command::new("sh").args(["-c", &check]).exec());
                    _exit(4)
                });
                syscall(SYS_exit, 3) as i32
            });
            println!("{:#x}", status_of(child, 0));
        }
        std::thread::spawn(|| pause());
        let _ =
            std::thread::spawn(|| std::process::Command::new("echo").arg("replaced").exec()).join();
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn clone_shares_what_it_is_told_to_and_rejects_what_linux_does() {
    extern "C" fn store(word: *mut c_void) -> i32 {
        unsafe { word.cast::<i32>().write(9) };
        2
    }
    same_as_linux(|| unsafe {
        let mut stack = vec![0_u128; 4096];
        for flags in [SIGCHLD, CLONE_VM | CLONE_VFORK | SIGCHLD, CLONE_VM, CLONE_PIDFD | SIGCHLD] {
            let (mut word, mut pidfd, top) = (0, -1, stack.as_mut_ptr_range().end.cast());
            let child = clone(store, top, flags, (&raw mut word).cast(), &raw mut pidfd);
            let statuses = [status_of(child, 0), status_of(child, __WALL)];
            println!("{statuses:?} {} {}", (&raw const word).read_volatile(), pidfd > 0);
        }
        for flags in [CLONE_THREAD, CLONE_SIGHAND, CLONE_PIDFD | CLONE_PARENT_SETTID] {
            show!(syscall(SYS_clone, flags, 0, 0, 0, 0));
        }
        let error = std::process::Command::new("/no/such").spawn().unwrap_err();
        println!("{error} {:?}", std::process::Command::new("sh").args(["-c", "exit 3"]).status());
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn exec_follows_scripts_and_fails_before_it_changes_anything() {
    same_as_linux(|| unsafe {
        let long = format!("#!/bin/echo {}", "x".repeat(300));
        let (endless, loops) = (format!("#!/{}", "x".repeat(300)), "#!./script\n");
        let write = |name, text: &str, mode| {
            std::fs::write(name, text).unwrap();
            std::fs::set_permissions(name, PermissionsExt::from_mode(mode)).unwrap();
        };
        write("inner", "#!/bin/echo inner\n", 0o755);
        write("plain", "#!/bin/echo\n", 0o644);
        let arguments = [c"zero".as_ptr(), c"one".as_ptr(), null()];
        let lines =
            ["#!/bin/echo", "#! \t/bin/echo  a  b \t\nc", "#!./inner x\n", "#!\n", "#!/no/such\n"];
        for text in
            lines.into_iter().chain([&long, &endless, loops, "#!./plain\n", "#!/\n", "echo", ""])
        {
            write("script", text, 0o755);
            let child = forked(|| -outcome(execv(c"./script".as_ptr(), arguments.as_ptr())) as i32);
            println!("{text:.20?}: {}", status_of(child, 0) >> 8);
        }
        let huge = CString::new(vec![b'x'; 200_000]).unwrap();
        let (echo, bad) = (c"/bin/echo".as_ptr(), std::ptr::dangling());
        let (inner, program) = (open(c"inner".as_ptr(), O_CLOEXEC), open(echo, O_PATH | O_CLOEXEC));
        show!(
            execv(echo, [huge.as_ptr(), null()].as_ptr()),
            execv(echo, bad),
            execv(echo, [bad.cast(), null()].as_ptr()),
            execv(c"".as_ptr(), arguments.as_ptr()),
            execv(c"plain/x".as_ptr(), arguments.as_ptr()),
            fexecve(inner, arguments.as_ptr(), arguments[2..].as_ptr()),
            syscall(SYS_execveat, AT_FDCWD, echo, arguments.as_ptr(), 0, 1),
            fexecve(program, arguments.as_ptr(), arguments[2..].as_ptr()),
        );
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn a_program_inherits_limits_umask_folder_ignored_signals_and_descriptors() {
    same_as_linux(|| unsafe {
        let limit = |rlim_cur, rlim_max| rlimit { rlim_cur, rlim_max };
        show!(setrlimit(RLIMIT_NOFILE, &limit(50, 60)), setrlimit(RLIMIT_NOFILE, &limit(60, 50)));
        show!(dup2(1, 7), dup3(1, 8, O_CLOEXEC), dup2(1, 50), mkdir(c"sub".as_ptr(), 0o700));
        show!(umask(0o27), chdir(c"sub".as_ptr()), signal(SIGTERM, SIG_IGN));
        let script = "ulimit -n; ulimit -Hn; umask; basename $(pwd); kill $$; echo 7 >&7; echo 8 >&8 || echo closed";
        println!("{:?}", std::process::Command::new("sh").args(["-c", script]).status());
    })
    .await;
}

/// Obeys the orders that arrive through the pipe `slot`, and answers each.
fn obey(slot: usize, pipes: &[[i32; 2]], answers: i32) -> i32 {
    loop {
        let mut order = [0_i32; 3];
        unsafe {
            read(pipes[slot][0], order.as_mut_ptr().cast(), 12);
            let ([_, first, second], mut status) = (order, 0);
            let result = outcome(match order[0] {
                0 => forked(|| obey(first as usize, pipes, answers)),
                1 => return first,
                2 => setpgid(first, second),
                3 => setsid(),
                4 => getpgid(first),
                5 => getsid(first),
                6 => getppid(),
                7 => prctl(PR_SET_CHILD_SUBREAPER, 1),
                8 => waitpid(first, &mut status, WNOHANG),
                _ => waitpid(-first, &mut status, WNOHANG),
            });
            write(answers, [result as i32, status].as_ptr().cast(), 8);
        }
    }
}

/// Gives random orders to a tree of processes. It prints each process as its index in the order of their starts.
fn run_family_script(seed: u64) -> i32 {
    let new_pipe = |_| {
        let mut ends = [0; 2];
        unsafe { libc::pipe(ends.as_mut_ptr()) };
        ends
    };
    let (mut random, pipes, answers) =
        (Sequence::new(seed, "family"), [0; 6].map(new_pipe), new_pipe(0));
    let mut below = |count: usize| random.below(count as u64) as usize;
    let mut ids = vec![0, unsafe { setsid() }];
    unsafe { prctl(PR_SET_CHILD_SUBREAPER, 1) };
    ids.push(forked(|| obey(0, &pipes, answers[1])));
    let mut living = [ids[2], 0, 0, 0, 0, 0];
    for _ in 0..80 {
        let (slot, other, call) = (below(6), below(6), below(12).saturating_sub(2) as i32);
        let slot = (slot..slot + 6).map(|it| it % 6).find(|&it| living[it] != 0).unwrap();
        let (first, second) = (below(ids.len()), below(ids.len()));
        let order = match call {
            0 if living[other] == 0 => [0, other as i32, 0],
            1 if slot != 0 => [1, first as i32, 0],
            0 | 1 => [8, -1, 0],
            _ => [call, ids[first], ids[second]],
        };
        let mut answer = [0_i32; 2];
        unsafe {
            let fd = syscall(SYS_pidfd_open, living[slot], 0) as i32;
            write(pipes[slot][1], order.as_ptr().cast(), 12);
            if order[0] == 1 {
                living[slot] = poll(&mut pollfd { fd, events: POLLIN, revents: 0 }, 1, -1) - 1;
            } else {
                read(answers[0], answer.as_mut_ptr().cast(), 8);
            }
            close(fd);
        }
        if order[0] == 0 {
            living[other] = answer[0];
            ids.push(answer[0]);
        }
        let result = ids.iter().position(|&it| it == answer[0]).ok_or(answer[0]);
        println!("{slot}: call {} on {first} {second} = {result:?} {}", order[0], answer[1]);
    }
    living.iter().filter(|&&it| it != 0).for_each(|&it| _ = unsafe { kill(it, SIGKILL) });
    while status_of(-1, 0) >= 0 {}
    0
}

#[sim::test(isolated, strict)]
async fn random_scripts_of_forks_groups_sessions_and_waits_agree() {
    same_as_linux(|| {
        for seed in seeds(2) {
            println!("seed {seed}");
            assert_eq!(status_of(forked(|| run_family_script(seed)), 0), 0);
        }
    })
    .await;
}

/// An ordinary user cannot run this on Linux, so the results are written out.
#[sim::test(isolated, strict)]
async fn only_root_may_take_an_id_that_it_lacks() {
    let script = || unsafe {
        let expect = |result: i32, expected: i32, ids: [u32; 3]| {
            let (result, mut found) = (outcome(result), [0; 3]);
            getresuid(&mut found[0], &mut found[1], &mut found[2]);
            assert_eq!((result, found), (expected.into(), ids));
        };
        expect(setgroups(2, [9, 4].as_ptr()), 0, [0, 0, 0]);
        expect(seteuid(5), 0, [0, 5, 0]);
        expect(setgid(5), -EPERM, [0, 5, 0]);
        expect(setuid(0), 0, [0, 0, 0]);
        expect(setreuid(6, 7), 0, [6, 7, 7]);
        expect(setuid(0), -EPERM, [6, 7, 7]);
        expect(setresuid(7, 6, u32::MAX), 0, [7, 6, 7]);
        expect(setreuid(u32::MAX, 6), 0, [7, 6, 6]);
        expect(setuid(7), 0, [7, 7, 6]);
        expect(setgroups(0, null()), -EPERM, [7, 7, 6]);
        expect(
            setrlimit(RLIMIT_NOFILE, &rlimit { rlim_cur: 9, rlim_max: 1 << 20 }),
            -EPERM,
            [7, 7, 6],
        );
        panic!("{}", std::process::Command::new("id").arg("-G").exec());
    };
    let output = Command::function(script).uid(0).gid(3).output().await.unwrap();
    assert_eq!(output.stdout, b"3 4 9\n", "{output:?}");
}

#[sim::test(isolated, strict)]
async fn fork_fails_at_the_hosts_limit_and_at_the_users() {
    let counts = simulated(|| unsafe {
        for limit in [10, 32_768] {
            let count = forked(|| {
                setrlimit(RLIMIT_NPROC, &rlimit { rlim_cur: limit, rlim_max: limit });
                // A child that shares its parent's memory is cheap.
                extern "C" fn leave(_: *mut c_void) -> i32 {
                    0
                }
                let mut stack = [0_u128; 1024];
                let (top, flags) =
                    (stack.as_mut_ptr_range().end.cast(), CLONE_VM | CLONE_VFORK | SIGCHLD);
                let count = (0..).take_while(|_| clone(leave, top, flags, null_mut()) > 0).count();
                writeln!(std::io::stdout(), "{count} {}", outcome(fork())).is_err().into()
            });
            status_of(count, 0);
        }
    });
    assert_eq!(counts.await, "8 -11\n510 -11\n");
}
