//! What an executable sees of the processor: its registers across calls, the counter, and loops.

use std::arch::asm;
use std::arch::x86_64::{__cpuid, _rdtsc};
use std::hint::black_box;
use std::time::{Duration, Instant};

use sim::process::Command;
use sim::time::now;

use crate::common::{assert_contains, at_ms, ms, run_ignored};
use crate::harness::{same_as_linux, simulated};
use crate::kernel::outcome;

/// Reads one byte with each form of call that is rewritten, and with one that is not. Returns what each has
/// returned, and has left in the registers that a call must keep.
fn read_by_each_form(fd: usize, mut before_each: impl FnMut()) -> Vec<[usize; 7]> {
    macro_rules! read_by {
        ($([$($line:literal),+]),+) => { vec![$({
            before_each();
            let (mut byte, mut kept) = (0u8, [0, 0, 3, 4, 5, 6, 0]);
            unsafe {
                asm!(
                    "push rdi", "push 0", "movq xmm9, r12", "mov eax, 0", "stc", $($line),+,
                    "setc r13b", "movq r12, xmm9", "add rsp, 16",
                    out("rax") kept[0], in("rdi") fd, in("rsi") &raw mut byte, in("rdx") 1, out("rcx") _, out("r11") _,
                    inout("r8") kept[2], inout("r9") kept[3], inout("r10") kept[4], inout("r12") kept[5],
                    inout("r13") kept[6], out("xmm9") _,
                );
            }
            kept[1] = byte.into();
            kept
        }),+] };
    }
    read_by!(
        ["mov eax, 0", "syscall"],
        [".byte 0x48, 0xc7, 0xc0, 0, 0, 0, 0", "syscall"],
        ["mov rdi, [rsp + 8]", "syscall"],
        ["mov edi, [rsp + 8]", "xor eax, eax", "syscall"],
        ["syscall", "cmp rax, -4096"],
        ["syscall", ".byte 0x3d, 0, 0xf0, 0xff, 0xff"],
        // These bytes end like `mov eax, 0`.
        ["mov r8d, 0", "syscall"]
    )
}

#[sim::test(isolated, strict)]
async fn a_call_keeps_its_registers_and_restarts_both_when_trapped_and_when_rewritten() {
    static mut ENDS: [i32; 2] = [0; 2];
    extern "C" fn feed(_: i32) {
        unsafe { libc::write(ENDS[1], c"x".as_ptr().cast(), 1) };
    }
    same_as_linux(|| unsafe {
        libc::pipe((&raw mut ENDS).cast());
        libc::signal(libc::SIGALRM, feed as *const () as usize);
        let soon = libc::itimerval {
            it_value: libc::timeval { tv_sec: 0, tv_usec: 500 },
            ..std::mem::zeroed()
        };
        for _ in 0..3 {
            let start_timer =
                || _ = libc::setitimer(libc::ITIMER_REAL, &soon, std::ptr::null_mut());
            println!("{:?}", read_by_each_form(ENDS[0] as usize, start_timer));
            println!("{:?}", read_by_each_form(999, || ()));
        }
    })
    .await;
}

/// Fills the registers that `components` selects from `random`, makes a call, and returns whether all are unchanged.
fn keeps_state(random: &mut fastrand::Rng, components: u64) -> bool {
    #[repr(C, align(64))]
    #[derive(PartialEq)]
    struct State([u8; 4096]);
    let [mut own, mut before, mut after] = [(); 3].map(|()| State([0; 4096]));
    let state = &mut before.0;
    random.fill(&mut state[160..416]);
    random.fill(&mut state[576..]);
    // The control word, the status word with a top of zero, and either no values on the x87 stack or eight.
    let (control, status) = (0x7f | random.u16(..) & 0xf00, random.u16(..) & 0x21);
    state[..6].copy_from_slice(
        [control, status, 0xff * random.u16(..2)].map(u16::to_le_bytes).as_flattened(),
    );
    state[24..28].copy_from_slice(&(0x1f80 | random.u32(..) & 0x603f).to_le_bytes());
    unsafe {
        asm!("xsave64 [{}]", in(reg) &mut own, in("eax") 0xe7, in("edx") 0);
        let supported = std::arch::x86_64::_xgetbv(0);
        before.0[512..520].copy_from_slice(&(components & supported).to_le_bytes());
        let mut expected = State([0; 4096]);
        asm!(
            "mov eax, 0xe7", "xrstor64 [{before}]", "xsave64 [{expected}]",
            "mov eax, 24", "syscall",
            "mov eax, 0xe7", "xsave64 [{after}]", "xrstor64 [{own}]",
            before = in(reg) &before, expected = in(reg) &mut expected, after = in(reg) &mut after, own = in(reg) &own,
            in("edx") 0, out("rax") _, out("rcx") _, out("r11") _,
        );
        // The x87's condition codes may change, and so may which components count as unused.
        for state in [&mut expected, &mut after] {
            (state.0[3], state.0[512]) = (state.0[3] & 0x38, 0);
        }
        expected == after
    }
}

#[sim::test(isolated, strict)]
async fn each_thread_keeps_its_vector_and_x87_state_across_a_call() {
    same_as_linux(|| {
        let count_kept = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            let all = [0x02, 0x03, 0x07, 0xa2, 0xa3, 0xe7];
            (0..300)
                .filter(|_| {
                    let it = all[random.usize(..6)];
                    keeps_state(&mut random, it)
                })
                .count()
        };
        let other = std::thread::spawn(move || count_kept(1));
        assert_eq!([count_kept(2), other.join().unwrap()], [300; 2]);
        println!("kept");
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn a_bad_pointer_gives_efault_even_if_the_simulator_has_memory_there() {
    simulated(|| unsafe {
        let mut ends = [0; 2];
        libc::pipe(ends.as_mut_ptr());
        let read_only = c"constant".as_ptr() as usize;
        assert_eq!(outcome(libc::syscall(libc::SYS_getcwd, read_only, 99)), -14);
        // The stub, its memory, the arena, the simulator's executable and its stack.
        for address in [
            1usize << 20,
            0x3000_4000_0000,
            0x3000_4000_1000,
            0x3200_0000_0000,
            0x5555_5555_4000,
            0x7fff_ffff_e000,
        ] {
            assert_eq!(outcome(libc::write(ends[1], address as _, 8)), -14);
            assert_eq!(outcome(libc::syscall(libc::SYS_getcwd, address, 99)), -14);
            assert_eq!(outcome(libc::access(address as _, 0)), -14);
            libc::munmap(address as _, 4096);
        }
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn the_counter_follows_simulated_time_and_the_processor_hides_what_does_not_repeat() {
    let can_hide = std::fs::read_to_string("/proc/cpuinfo").unwrap().contains(" cpuid_fault");
    let printed = simulated(|| {
        let start = unsafe { _rdtsc() };
        std::thread::sleep(Duration::from_secs(5));
        let has_vdso = unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } != 0;
        println!("{} {has_vdso}", (unsafe { _rdtsc() } - start) / 10_000_000);
        println!("core {}, rdrand {}", __cpuid(1).ebx >> 24, is_x86_feature_detected!("rdrand"));
    });
    let expected = if can_hide { "500 true\ncore 0, rdrand false\n" } else { "500 true\ncore " };
    assert_contains(printed.await, expected);
}

#[sim::test(isolated, strict)]
async fn a_loop_that_polls_a_clock_lets_time_pass() {
    simulated(|| {
        let start = Instant::now();
        while start.elapsed() < ms(10) {}
        let start = unsafe { _rdtsc() };
        while unsafe { _rdtsc() } - start < 10_000_000 {}
    })
    .await;
    assert!((at_ms(20)..at_ms(25)).contains(&now()), "{}", now());
}

#[sim::test(isolated, strict, seeds = 3)]
async fn hosts_that_start_together_read_different_times_within_a_microsecond() {
    let network = sim::net::Network::new();
    let dates = ["a", "b", "c"]
        .map(|name| network.host(name).spawn(Command::new("date").arg("+%N").output()));
    let mut seen = std::collections::BTreeSet::new();
    for date in dates {
        let nanos = String::from_utf8(date.await.unwrap().unwrap().stdout).unwrap();
        assert!(nanos.starts_with("000000") && seen.insert(nanos.clone()), "{nanos}");
    }
}

#[inline(never)]
fn spin_for_ever() {
    while black_box(true) {}
}

#[inline(never)]
fn call_nowhere() {
    unsafe {
        let nowhere = std::mem::transmute::<usize, unsafe extern "C" fn(_, _) -> _>(black_box(8));
        libc::qsort([2, 1].as_mut_ptr().cast(), 2, 4, Some(nowhere));
    }
}

#[sim::test(isolated, strict)]
#[ignore = "another test runs it"]
#[expect(clippy::unit_arg, reason = "black_box prevents a tail call, which would hide a frame")]
async fn broken() {
    let bug = std::env::var("BUG").unwrap();
    if bug == "loop" {
        // Reading the backtrace must fit in ten times this, even on a busy machine.
        sim::process::set_watchdog(ms(2000));
    }
    let main: fn() = match &*bug {
        "loop" => || black_box(spin_for_ever()),
        "pointer" => || black_box(call_nowhere()),
        "abort" => || std::process::abort(),
        _ => || unsafe { asm!("int 0x80", inout("eax") 20 => _) },
    };
    Command::function(main).status().await.unwrap();
}

#[test]
fn a_loop_that_makes_no_call_and_a_fault_are_reported_with_a_backtrace() {
    for (bug, parts) in [
        ("loop", &["without a system call", "processor::spin_for_ever (", "processor::broken"][..]),
        ("pointer", &["SIGSEGV", "0: ? (0x8)", "libc.so", "processor::call_nowhere ("]),
        ("abort", &["SIGABRT", "abort (", "processor::broken"]),
        // A kernel without 32-bit calls gives `SIGSEGV`, and any other `SIGSYS`.
        ("32-bit call", &["was ended by signal", "processor::broken"]),
    ] {
        let (has_passed, output) =
            run_ignored("processor::broken", &[("BUG", bug), ("SIM_SHRINK", "0")]);
        assert!(!has_passed, "{output}");
        parts.iter().for_each(|part| assert_contains(&output, part));
    }
}

/// Go's runtime does this at the end of a garbage collection. Each round has the wake at another count of calls.
#[sim::test(isolated, strict)]
async fn a_thread_that_has_just_woken_another_is_not_charged_but_a_loop_of_wakes_is() {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::thread;

    sim::process::set_watchdog(Duration::from_secs(10));
    let output = simulated(|| {
        let read_clock = |times| (0..times).for_each(|_| _ = black_box(Instant::now()));
        for calls_before in 980..1020 {
            let is_done = AtomicBool::new(false);
            thread::scope(|scope| {
                let spinner = scope.spawn(|| {
                    thread::park();
                    while !is_done.load(SeqCst) {
                        std::hint::spin_loop();
                    }
                });
                thread::sleep(ms(5));
                read_clock(calls_before);
                spinner.thread().unpark();
                read_clock(10);
                is_done.store(true, SeqCst);
            });
        }

        let (main, start) = (thread::current(), Instant::now());
        let partner = thread::spawn(move || {
            loop {
                main.unpark();
                thread::park();
            }
        });
        while start.elapsed() < ms(3) {
            partner.thread().unpark();
            thread::park();
        }
        println!("time has passed");
    });
    assert_contains(&output.await, "time has passed");
}
