//! What an executable learns about its host from `/proc`, `/sys` and `/dev`, and what it may do there.

use std::fs::{self, File};
use std::io::{self, Result, Write};
use std::mem::zeroed;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::time::Duration;

use sim::net::{Host, Network};
use sim::process::Command;

use crate::command::printed;
use crate::harness::{same_as_linux, simulated};
use crate::kernel::outcome;

pub fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap()
}

pub async fn output_on(host: &Host, mut command: Command) -> Result<String> {
    Ok(host.spawn(async move { printed(&mut command).await }).await?)
}

#[sim::test(isolated)]
async fn proc_and_dev_describe_a_process_as_linux_does() {
    same_as_linux(|| {
        fs::write("/proc/self/comm", "a name) that is too long").unwrap();
        let stat = read("/proc/self/stat");
        let (start, rest) = stat.rsplit_once(") ").unwrap();
        let fields = Vec::from_iter(rest.split(' '));
        assert_eq!(start, format!("{} (a name) that is", std::process::id()));
        assert_eq!(fields[1], std::os::unix::process::parent_id().to_string());
        println!("{} {} {}", fields.len(), fields[0], read("/proc/self/statm").split(' ').count());
        let status = read("/proc/thread-self/status");
        let is_fixed = |line: &&str| {
            ["Name", "State", "TracerPid", "SigPnd"].iter().any(|it| line.starts_with(it))
        };
        println!("{:?}", Vec::from_iter(status.lines().filter(is_fixed)));
        println!(
            "{:?}",
            Vec::from_iter(
                read("/proc/self/limits").lines().map(|it| (&it[..26], it[68..].trim()))
            )
        );

        let threads = || fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        assert_eq!(std::thread::spawn(threads).join().unwrap(), before + 1);
        assert_eq!(
            read("/proc/self/cmdline"),
            String::from_iter(std::env::args().map(|it| it + "\0"))
        );
        assert_eq!(fs::read_link("/proc/self/cwd").unwrap(), std::env::current_dir().unwrap());
        assert!(fs::read("/proc/self/auxv").unwrap().ends_with(&[0; 16]));

        let code = read as fn(&str) -> String as usize;
        let holds_code = |line: &&str| {
            let [start, end] =
                [0, 1].map(|at| usize::from_str_radix(line.split(['-', ' ']).nth(at).unwrap(), 16));
            (start.unwrap()..end.unwrap()).contains(&code)
        };
        let maps = read("/proc/self/maps");
        let line = maps.lines().find(holds_code).unwrap();
        assert_eq!(&line[73..], std::env::current_exe().unwrap().to_str().unwrap());
        println!("{:?} {}", line.split(' ').nth(1), maps.matches("[stack]").count());

        let (reader, mut writer) = io::pipe().unwrap();
        writer.write_all(b"piped").unwrap();
        drop(writer);
        println!("{}", read(&format!("/dev/fd/{}", reader.as_raw_fd())));
        for path in [
            "/dev/null",
            "/dev/zero",
            "/dev/full",
            "/proc/self/oom_score_adj",
            "/proc/0/stat",
            "/dev/fd/01",
        ] {
            let written =
                File::options().write(true).open(path).and_then(|mut it| it.write(b"2000"));
            println!("{path}: {:?}", written.map_err(|it| it.raw_os_error()));
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn the_host_has_the_same_size_by_every_measure() {
    simulated(|| {
        assert_eq!(std::thread::available_parallelism().unwrap().get(), 2);
        let [processors, pages] = [libc::_SC_NPROCESSORS_CONF, libc::_SC_PHYS_PAGES]
            .map(|it| unsafe { libc::sysconf(it) });
        assert_eq!((processors, read("/proc/cpuinfo").matches("processor\t").count()), (2, 2));
        assert!(read("/proc/meminfo").starts_with(&format!("MemTotal:{:15} kB\n", pages * 4)));
        std::thread::sleep(Duration::from_millis(1250));
        assert_eq!(read("/proc/uptime"), "1000001.25 2000002.50\n");
    })
    .await;
}

#[sim::test(isolated)]
async fn a_restart_changes_the_boot_id_and_keeps_the_machine_id() -> Result<()> {
    let host = Network::new().host("a");
    let ids = async || {
        let mut cat = Command::new("cat");
        cat.args([
            "/etc/machine-id",
            "/proc/sys/kernel/random/boot_id",
            "/proc/sys/kernel/random/uuid",
        ]);
        output_on(&host, cat).await.map(|text| Vec::from_iter(text.lines().map(String::from)))
    };
    let (first, second) = (ids().await?, ids().await?);
    host.crash();
    host.restart();
    let are_kept = |later: Vec<String>| [0, 1, 2].map(|index| first[index] == later[index]);
    assert_eq!([second, ids().await?].map(are_kept), [[true, true, false], [true, false, false]]);
    Ok(())
}

#[sim::test(isolated)]
async fn what_needs_a_capability_fails_with_eperm_and_the_run_goes_on() {
    simulated(|| {
        use libc::*;
        let calls = [
            SYS_mount,
            SYS_chroot,
            SYS_ptrace,
            SYS_settimeofday,
            SYS_clock_settime,
            SYS_sethostname,
            SYS_reboot,
        ];
        unsafe {
            assert_eq!(calls.map(|call| outcome(syscall(call, 0, 0, 0, 0, 0))), [-1; 7]);
            assert_eq!([0, CLONE_NEWNET, 1].map(|flags| outcome(unshare(flags))), [0, -1, -22]);
            assert_eq!(
                [40, 41].map(|it| outcome(prctl(
                    PR_CAP_AMBIENT,
                    PR_CAP_AMBIENT_IS_SET,
                    it as c_long,
                    0,
                    0
                ))),
                [0, -22]
            );
            assert_eq!(outcome(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT)), -22);
        }
    })
    .await;
}

#[sim::test(isolated)]
#[should_panic(expected = "called msgget, which is not modelled\na simulated host has no System V")]
async fn a_program_may_look_for_a_message_queue_but_opening_one_fails_the_run() {
    simulated(|| unsafe {
        assert_eq!(outcome(libc::msgctl(0, libc::IPC_STAT, &mut zeroed())), -38);
        libc::msgget(libc::IPC_PRIVATE, 0o600);
    })
    .await;
}

#[sim::test(isolated)]
async fn scheduling_settings_are_read_back_and_inherited_as_on_linux() {
    same_as_linux(|| unsafe {
        use libc::*;
        let (mut set, size) = (zeroed::<cpu_set_t>(), size_of::<cpu_set_t>());
        println!("{}", outcome(sched_setaffinity(0, size, &set)));
        println!(
            "{:?}",
            [(0, 3), (i32::MAX, size)]
                .map(|(pid, size)| outcome(sched_getaffinity(pid, size, &mut set)))
        );
        CPU_SET(sched_getcpu() as usize, &mut set);
        assert_eq!(sched_setaffinity(0, size, &set), 0);
        println!(
            "{:?}",
            [5, 7 << 13, 2 << 13 | 6].map(|it| outcome(syscall(SYS_ioprio_set, 1, 0, it)))
        );
        assert_eq!(sched_setscheduler(0, SCHED_BATCH, &zeroed()), 0);
        let child = fork();
        if child == 0 {
            pause();
        }
        assert_eq!(sched_getaffinity(child, size, &mut set), 0);
        println!(
            "{} {} {}",
            CPU_COUNT(&set),
            sched_getscheduler(child),
            syscall(SYS_ioprio_get, 1, child)
        );
        kill(child, SIGKILL);
        assert_eq!(waitpid(child, null_mut(), 0), child);
    })
    .await;
}
