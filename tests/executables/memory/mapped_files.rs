//! Mappings of files on a simulated disk.

use std::collections::BTreeSet;
use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;
use std::time::Duration;

use libc::*;
use sim::fs::{Conditions, CrashModel};
use sim::net::{Host, Network};
use sim::process::Command;
use sim::rand::Sequence;
use sim::time::sleep;

use super::{PAGE, READ_WRITE, catching_faults, in_child, load, map, outcome, store};
use crate::harness::{same_as_linux, seeds};

const SECOND: Duration = Duration::from_secs(1);

fn open(path: &str) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn digest(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

/// Changes one file through calls and through a mapping, and looks at it in both ways.
fn random_script(seed: u64) {
    println!("seed {seed}");
    let mut random = Sequence::new(seed, "mapped files");
    let mut below = |limit: usize| random.below(limit as u64) as usize;
    // Some scripts have long holes, which the search for stores skips.
    let (path, pages) = (format!("file {seed}"), [4, 4, 4, 200][seed as usize % 4]);
    let attach = |file: &File| {
        [PROT_READ, READ_WRITE].map(|prot| map(pages + 2, prot, MAP_SHARED, file.as_raw_fd()))
    };
    let mut file = open(&path);
    let [mut view, mut pen] = attach(&file);
    for _ in 0..50 {
        let (fd, length) = (file.as_raw_fd(), file.metadata().unwrap().len() as usize);
        let (at, count, value) = (below(pages * PAGE), 1 + below(5000), below(4) as u8);
        let inside = at % length.max(1)..(at % length.max(1) + count).min(length);
        let (choice, fill) =
            (below(14), || unsafe { pen.byte_add(inside.start).write_bytes(value, inside.len()) });
        let result = match choice {
            0 | 1 => file.write_at(&vec![value; count], at as u64).unwrap() as u64,
            2 => file.set_len(at as u64).map(|()| 0).unwrap(),
            3 => unsafe {
                fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at as _, count as _)
                    as u64
            },
            4..=6 => {
                fill();
                0
            }
            7 if value == 1 => in_child(|| {
                fill();
                0
            }) as u64,
            7 | 8 => {
                let mut bytes = vec![0; count];
                let count = file.read_at(&mut bytes, inside.start as u64).unwrap();
                digest(&bytes[..count])
            }
            9 | 10 => digest(unsafe {
                std::slice::from_raw_parts(view.byte_add(inside.start).cast(), inside.len())
            }),
            11 => unsafe { msync(pen.byte_add(at / PAGE * PAGE), count, MS_SYNC) as u64 },
            12 => unsafe {
                pwrite(
                    fd,
                    view.byte_add(inside.start),
                    inside.len().min(99),
                    (length + 9).min(pages * PAGE) as _,
                ) as u64
            },
            _ => {
                [view, pen]
                    .into_iter()
                    .for_each(|it| _ = unsafe { munmap(it, (pages + 2) * PAGE) });
                drop(file);
                file = open(&path);
                [view, pen] = attach(&file);
                0
            }
        };
        println!("{choice} at {at} ({inside:?}) with {count} of {value} -> {result}");
    }
    println!("{}", digest(&std::fs::read(&path).unwrap()));
    [view, pen].into_iter().for_each(|it| _ = unsafe { munmap(it, (pages + 2) * PAGE) });
    std::fs::remove_file(path).unwrap();
}

#[sim::test(isolated)]
async fn mappings_agree_with_reads_and_writes_as_on_linux() {
    same_as_linux(|| seeds(8).for_each(random_script)).await;
}

#[sim::test(isolated)]
async fn a_mapping_follows_its_files_length_and_rights_as_on_linux() {
    same_as_linux(|| {
        let (file, folder, zeros) = (open("file"), File::open(".").unwrap(), open("/dev/zero"));
        let (reader, writer) = (File::open("file").unwrap(), File::create("file").unwrap());
        let [fd, folder, zeros, reader, writer] =
            [&file, &folder, &zeros, &reader, &writer].map(File::as_raw_fd);
        let (huge, private) =
            (map(10 << 18, PROT_READ, MAP_SHARED, reader), map(2, READ_WRITE, MAP_PRIVATE, reader));
        let zeros = map(1, READ_WRITE, MAP_SHARED, zeros);
        show! {
            catching_faults(|| load(huge, 0));
            pwrite(fd, c"ab".as_ptr().cast(), 2, PAGE as _);
            load(huge, PAGE + 1) + load(huge, PAGE + 2);
            { store(private, PAGE, 1); load(huge, PAGE) };
            madvise(private, 2 * PAGE, MADV_DONTNEED);
            load(private, PAGE);
            ftruncate(fd, 1);
            catching_faults(|| load(huge, PAGE));
            mprotect(huge, PAGE, READ_WRITE);
            mmap(null_mut(), PAGE, READ_WRITE, MAP_SHARED, reader, 0);
            mmap(null_mut(), PAGE, PROT_READ, MAP_PRIVATE, writer, 0);
            mmap(null_mut(), PAGE, PROT_READ, MAP_PRIVATE, folder, 0);
            mmap(null_mut(), PAGE, PROT_READ, MAP_PRIVATE, fd, -4096);
            mmap(null_mut(), PAGE, PROT_READ, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
            in_child(|| { store(zeros, 0, 4); 0 }) + load(zeros, 0) as i32;
        }
        let late = map(1, PROT_READ, MAP_SHARED, fd);
        assert_eq!(unsafe { mprotect(late, PAGE, READ_WRITE) }, 0);
        store(late, 0, 9);
        println!("{:?}", std::fs::read("file").unwrap());
    })
    .await;
}

#[sim::test(isolated)]
async fn seals_forbid_what_they_do_on_linux() {
    same_as_linux(|| {
        let [fd, plain] = [MFD_ALLOW_SEALING, MFD_CLOEXEC]
            .map(|flags| unsafe { memfd_create(c"x".as_ptr(), flags) });
        let (start, byte) = (map(1, READ_WRITE, MAP_SHARED, fd), c"z".as_ptr().cast());
        println!("{:?}", std::fs::read_link(format!("/proc/self/fd/{fd}")).unwrap());
        show! {
            memfd_create(c"x".as_ptr(), 0x100);
            fcntl(plain, F_ADD_SEALS, F_SEAL_GROW);
            fcntl(plain, F_GETFD);
            ftruncate(fd, 10);
            fcntl(fd, F_ADD_SEALS, F_SEAL_GROW | F_SEAL_SHRINK);
            ftruncate(fd, 11);
            ftruncate(fd, 9);
            open64(format!("/proc/self/fd/{fd}\0").as_ptr().cast(), O_RDWR | O_TRUNC);
            pwrite(fd, byte, 1, 10);
            pwrite(fd, byte, 1, 8) + madvise(start, PAGE, MADV_REMOVE) as isize;
            std::fs::read(format!("/proc/self/fd/{fd}")).unwrap()[8];
            pwrite(fd, byte, 1, 9) + load(start, 9) as isize;
            fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE);
            munmap(start, PAGE);
            fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_SEAL);
            pwrite(fd, byte, 1, 0);
            mmap(null_mut(), PAGE, READ_WRITE, MAP_SHARED, fd, 0);
            load(map(1, READ_WRITE, MAP_PRIVATE, fd), 9);
            fcntl(fd, F_GET_SEALS) & 0x1f;
        }
    })
    .await;
}

/// Stores to four pages, in each of which a different thing follows, and then waits for ever.
fn store_and_wait() {
    let file = open("/file");
    let start = map(4, READ_WRITE, MAP_SHARED, file.as_raw_fd());
    store(start, 0, 1);
    file.sync_data().unwrap();
    (1..4).for_each(|page| store(start, page * PAGE, 1));
    assert_eq!(unsafe { msync(start.byte_add(PAGE), PAGE, MS_SYNC) }, 0);
    assert_eq!(unsafe { msync(start.byte_add(2 * PAGE), PAGE, MS_ASYNC) }, 0);
    loop {
        std::thread::park();
    }
}

async fn pages_after(host: &Host, stop: fn(&Host)) -> Vec<u8> {
    host.disk().write("/file", [0; 4 * PAGE]).unwrap();
    host.spawn(async { Command::function(store_and_wait).status().await });
    sleep(SECOND).await;
    stop(host);
    host.restart();
    host.disk().read("/file").unwrap().into_iter().step_by(PAGE).collect()
}

#[sim::test(isolated)]
async fn a_crash_may_lose_only_the_stores_that_were_not_synced() {
    let (host, mut seen) = (Network::new().host("host"), BTreeSet::new());
    for crashes in 0..seeds(12).end + 200 {
        seen.insert(pages_after(&host, |host| host.crash()).await);
        if crashes >= seeds(12).end && seen.len() >= 4 {
            break;
        }
    }
    assert_eq!(Vec::from_iter(seen), [[1, 1, 0, 0], [1, 1, 0, 1], [1, 1, 1, 0], [1, 1, 1, 1]]);
    host.disk().set_crash_model(CrashModel::KeepNothing);
    assert_eq!(pages_after(&host, |host| host.kill()).await, [1; 4]);
}

#[sim::test(isolated)]
async fn a_task_and_a_mapping_see_each_others_changes() {
    fn answer() {
        let start = map(1, READ_WRITE, MAP_SHARED, open("/file").as_raw_fd());
        store(start, 0, 1);
        std::thread::sleep(2 * SECOND);
        store(start, 2, load(start, 1) + 1);
        assert_eq!(outcome(unsafe { msync(start, 3, MS_SYNC) } as isize), -EIO as isize);
    }
    let host = Network::new().host("host");
    host.disk().write("/file", [0; 3]).unwrap();
    host.disk().set_conditions(Conditions::new().sync_errors(1.0)).unwrap();
    let talk = host.spawn(async {
        let mut child = Command::function(answer).spawn()?;
        sleep(SECOND).await;
        assert_eq!(sim::fs::read("/file").await?, [1, 0, 0]);
        sim::fs::write("/file", [1, 2, 0]).await?;
        assert!(child.wait().await?.success());
        sim::fs::read("/file").await
    });
    assert_eq!(talk.await.unwrap().unwrap(), [1, 2, 3]);
    host.restart();
    assert_eq!(host.disk().read("/file").unwrap(), [0; 3], "the sync has failed");
}
