//! Futexes, locks and System V objects, across processes.

use std::mem::zeroed;
use std::ptr::{null, null_mut};

use libc::*;
use sim::net::Network;
use sim::process::Command;
use sim::rand::Sequence;

use super::{
    PAGE, READ_WRITE, catching_faults, in_child, join, load, map, outcome, start_child, store,
    wait_until,
};
use crate::harness::{same_as_linux, seeds};

fn futex(word: *mut c_void, operation: i32, value: i32, count: usize, other: *mut c_void) -> i32 {
    outcome(unsafe { syscall(SYS_futex, word, operation, value, count, other, 0) } as isize) as i32
}

#[sim::test(isolated)]
async fn a_futex_is_known_by_what_is_mapped() {
    same_as_linux(|| {
        let fd = unsafe { memfd_create(c"words".as_ptr(), 0) };
        assert_eq!(unsafe { ftruncate(fd, PAGE as _) }, 0);
        let [first, alias] = [(); 2].map(|()| map(1, READ_WRITE, MAP_SHARED, fd));
        let (other, none) = (map(1, READ_WRITE, MAP_SHARED, -1), null_mut());
        let child = start_child(|| futex(first, FUTEX_WAIT, 0, 0, none));
        wait_until(|| futex(alias, FUTEX_REQUEUE, 0, 1, other) == 1);
        show! {
            futex(first, FUTEX_WAKE, 1, 0, none);
            futex(other, FUTEX_WAKE | FUTEX_PRIVATE_FLAG, 1, 0, none);
            futex(other, FUTEX_WAKE, 1, 0, none);
            join(child);
            futex(first, FUTEX_WAIT, 1, 0, none);
            futex(first.byte_add(1), FUTEX_WAKE, 1, 0, none);
            futex(none, FUTEX_WAKE, 1, 0, none);
            futex(none, FUTEX_WAKE | FUTEX_PRIVATE_FLAG, 1, 0, none);
            futex(first, FUTEX_UNLOCK_PI, 0, 0, none);
            futex(first, 99, 0, 0, none);
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn a_robust_mutex_outlives_its_owner_with_or_without_priorities() {
    same_as_linux(|| unsafe {
        for protocol in [PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT] {
            let (page, mut kind) = (map(1, READ_WRITE, MAP_SHARED, -1), zeroed());
            let (mutex, is_contended) = (page.cast(), || load(page, 3) & 0x80 != 0);
            pthread_mutexattr_setpshared(&mut kind, PTHREAD_PROCESS_SHARED);
            pthread_mutexattr_setrobust(&mut kind, PTHREAD_MUTEX_ROBUST);
            pthread_mutexattr_setprotocol(&mut kind, protocol);
            show! { pthread_mutex_init(mutex, &kind); pthread_mutex_lock(mutex); }
            let child = start_child(|| {
                let locked = pthread_mutex_lock(mutex);
                store(page, 99, 1);
                wait_until(is_contended);
                locked + raise(SIGKILL)
            });
            wait_until(is_contended);
            show! { pthread_mutex_unlock(mutex); }
            wait_until(|| load(page, 99) == 1);
            show! {
                pthread_mutex_lock(mutex);
                join(child);
                pthread_mutex_consistent(mutex);
                in_child(|| pthread_mutex_timedlock(mutex, &zeroed()));
                pthread_mutex_unlock(mutex);
                in_child(|| pthread_mutex_lock(mutex));
                pthread_mutex_trylock(mutex);
            }
        }
    })
    .await;
}

fn status_of(segment: i32) -> String {
    let mut it: shmid_ds = unsafe { zeroed() };
    let result = outcome(unsafe { shmctl(segment, IPC_STAT, &mut it) } as isize);
    format!(
        "{result}: {} bytes, {} attached, mode {:o}",
        it.shm_segsz, it.shm_nattch, it.shm_perm.mode
    )
}

#[sim::test(isolated)]
async fn a_segment_counts_its_attachments_and_goes_with_the_last() {
    same_as_linux(|| unsafe {
        let segment = shmget(IPC_PRIVATE, 5000, 0o600);
        let (start, view) = (shmat(segment, null(), 0), shmat(segment, null(), SHM_RDONLY));
        show! { shmctl(segment, IPC_RMID, null_mut()); }
        in_child(|| {
            println!("{}", status_of(segment));
            store(start, 4999, 3);
            0
        });
        println!("{}", status_of(segment));
        show! {
            load(view, 4999);
            catching_faults(|| { store(view, 0, 1); 0 });
            mprotect(view, PAGE, READ_WRITE);
            shmat(segment, start, 0);
            shmget(IPC_PRIVATE, 0, 0o600);
            shmdt(start.byte_add(PAGE));
            shmdt(start);
            shmdt(start);
            munmap(view, 2 * PAGE);
        }
        println!("{}", status_of(segment));
    })
    .await;
}

fn operate(set: i32, operations: &[(u16, i16, i32)]) -> i32 {
    let as_c = |&(sem_num, sem_op, flags)| sembuf { sem_num, sem_op, sem_flg: flags as i16 };
    let mut operations = Vec::from_iter(operations.iter().map(as_c));
    outcome(unsafe { semop(set, operations.as_mut_ptr(), operations.len()) } as isize) as i32
}

#[sim::test(isolated)]
async fn random_semaphore_operations_agree_with_linux() {
    same_as_linux(|| unsafe {
        for seed in seeds(4) {
            println!("seed {seed}");
            let (set, mut random) =
                (semget(IPC_PRIVATE, 3, 0o600), Sequence::new(seed, "semaphores"));
            let values = || [0, 1, 2].map(|index| semctl(set, index, GETVAL));
            in_child(|| {
                let mut below = |limit| random.below(limit) as usize;
                for _ in 0..30 {
                    let (count, value) = (below(4), [-1, 0, 5, 32_767][below(4)]);
                    let operation = |_| {
                        let flags = IPC_NOWAIT | [0, SEM_UNDO][below(2)];
                        (
                            below(13) as u16 / 4,
                            [-20_000, -2, -1, 0, 1, 2, 3, 20_000][below(8)],
                            flags,
                        )
                    };
                    let operations = Vec::from_iter((0..count).map(operation));
                    println!("{operations:?} -> {} {:?}", operate(set, &operations), values());
                    if below(9) == 0 {
                        show! { semctl(set, below(4) as i32, SETVAL, value); }
                    }
                }
                0
            });
            println!("undone: {:?}", values());
            semctl(set, 0, IPC_RMID);
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn waiters_for_a_semaphore_are_served_in_order() {
    same_as_linux(|| unsafe {
        let set = semget(IPC_PRIVATE, 1, 0o600);
        let [first, second, third] = [1, 2, 3].map(|count| {
            let child = start_child(|| -operate(set, &[(0, -1, 0)]));
            wait_until(|| semctl(set, 0, GETNCNT) == count);
            child
        });
        let (mut take, moment) =
            (sembuf { sem_num: 0, sem_op: -1, sem_flg: 0 }, timespec { tv_sec: 0, tv_nsec: 9 });
        show! {
            kill(first, SIGKILL) + join(first);
            operate(set, &[(0, 1, 0)]);
            syscall(SYS_semtimedop, set, &raw mut take, 1, &moment);
            join(second);
            semctl(set, 0, GETPID) == second;
            semctl(set, 0, IPC_RMID);
            join(third);
            semctl(set, 0, GETVAL);
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn named_objects_belong_to_one_host_until_it_crashes() {
    fn create() {
        let flags = IPC_CREAT | IPC_EXCL | 0o600;
        let named = unsafe { sem_open(c"/name".as_ptr(), O_CREAT | O_EXCL, 0o600, 1) };
        let are_new =
            unsafe { [shmget(7, 1, flags) >= 0, semget(7, 1, flags) >= 0, named != SEM_FAILED] };
        std::process::exit(are_new.into_iter().map(i32::from).sum());
    }
    let network = Network::new();
    let [a, b] = ["a", "b"].map(|name| network.host(name));
    let created = async |host: &sim::net::Host| {
        let run = async { Command::function(create).status().await };
        host.spawn(run).await.unwrap().unwrap().code().unwrap()
    };
    assert_eq!([created(&a).await, created(&a).await, created(&b).await], [3, 0, 3]);
    a.restart();
    assert_eq!([created(&a).await, created(&b).await], [3, 0]);
}
