//! What an executable sees of files: the lower layer beneath the disk, and what only executables have.

mod scripts;

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Read, Result, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use sim::net::{Host, Network};
use sim::process::{Command, mount, mount_everywhere};
use tempfile::TempDir;

use crate::command::{printed, shell};
use crate::harness::{same_as_linux, simulated};
use crate::kernel::outcome;

/// Returns a real folder with these files, each of which holds its own path.
fn real_folder(files: &[&str]) -> Result<TempDir> {
    // Each isolated run has the same entropy, so a random name would not be unique.
    let folder =
        tempfile::Builder::new().prefix(&format!("lower-{}", std::process::id())).tempdir()?;
    for name in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap())?;
        fs::write(&path, format!("{name}\n"))?;
        fs::set_permissions(&path, Permissions::from_mode(0o644))?;
        File::open(path)?.set_modified(UNIX_EPOCH + Duration::from_millis(1_234_500))?;
    }
    Ok(folder)
}

/// Describes all that is in a real folder.
fn inventory(path: &Path) -> String {
    let it = fs::symlink_metadata(path).unwrap();
    let own = format!("{path:?} {:?}", [it.mode().into(), it.mtime_nsec(), it.ctime_nsec()]);
    match it.file_type() {
        kind if kind.is_dir() => {
            let entries = fs::read_dir(path).unwrap().map(|it| inventory(&it.unwrap().path()));
            own + &std::collections::BTreeSet::from_iter(entries).into_iter().collect::<String>()
        }
        kind if kind.is_file() => own + &fs::read_to_string(path).unwrap(),
        _ => own,
    }
}

async fn on(host: &Host, script: &'static str) -> String {
    host.spawn(async move { printed(&mut shell(script)).await }).await.unwrap()
}

#[sim::test(isolated)]
async fn the_disk_hides_lower_files_and_takes_all_changes() -> Result<()> {
    let (real, host) =
        (real_folder(&["hidden", "kept", "edited", "sub/deep"])?, Network::new().host("a"));
    mount_everywhere(&real, "/data")?;
    host.disk().write("/data/hidden", "the disk's\n")?;
    // On most machines `/bin` is a link, which this folder must not hide.
    host.disk().write("/bin/extra", "")?;
    let script =
        "cd /data; echo more >> edited; echo new > sub/new; cat hidden kept edited; echo * sub/*
        rm kept 2>&1 | cut -d: -f3; rm hidden; cat hidden; /bin/sh -c 'echo /bin/extr[a]'";
    let expected = "the disk's\nkept\nedited\nmore\nedited hidden kept sub sub/deep sub/new\n \
                    Read-only file system\nhidden\n/bin/extra\n";
    assert_eq!(on(&host, script).await, expected);
    assert_eq!(host.disk().read("/data/sub/new")?, b"new\n");
    assert_eq!(host.disk().read("/data/kept").unwrap_err().kind(), ErrorKind::NotFound);
    Ok(())
}

#[sim::test(isolated)]
async fn no_path_leads_out_of_a_mount_and_not_even_root_changes_a_real_file() -> Result<()> {
    let real = real_folder(&["secret", "shown/file", "shown/sub/deep"])?;
    let (secret, shown) = (real.path().join("secret"), real.path().join("shown"));
    symlink("../secret", shown.join("relative"))?;
    symlink(&secret, shown.join("absolute"))?;
    symlink("..", shown.join("up"))?;
    let _socket = UnixListener::bind(shown.join("socket"))?;
    let before = inventory(real.path());
    mount(&shown, "/mnt/shown")?;
    let script = r#"exec 2>/dev/null 3</mnt/shown 4</mnt/shown/file; cd /mnt/shown; echo *
        ln -s ../../mnt/shown/../secret /tmp/link
        for path in relative absolute up/secret ../secret sub/../../secret /tmp/link "$0" socket \
            /proc/self/cwd/../secret /proc/self/fd/3/../secret /proc/self/root/../.."$0"
        do test -e "$path" && echo "found $path"; done
        echo x > /proc/self/fd/4; echo x > relative; echo x > absolute; truncate -s 1 sub/deep; chmod 0 . file
        chown 7 sub; touch -h up; ln file sub/hard; mv sub moved; rm -rf /mnt/shown; cat file sub/deep"#;
    let output = printed(shell(script).arg(secret).uid(0)).await;
    assert_eq!(output, "absolute file relative sub up\nshown/file\nshown/sub/deep\n");
    assert_eq!(inventory(real.path()), before);
    Ok(())
}

#[sim::test(isolated)]
async fn metadata_depends_neither_on_the_real_files_nor_on_earlier_lookups() -> Result<()> {
    let (network, mut seen) = (Network::new(), Vec::new());
    for (name, files) in [("a", ["x", "y", "z/deep"]), ("b", ["z/deep", "y", "x"])] {
        let real = real_folder(&files)?;
        let look = async move {
            mount(&real, "/data").unwrap();
            let script = "cd /data; cat $0 >/dev/null; ls -f; stat -c '%n %d %i %h %b %s %u %g %.9X %.9Y %.9Z' x y z/*";
            printed(shell(script).arg(files[0])).await
        };
        seen.push(network.host(name).spawn(look).await?);
    }
    assert_eq!(seen[0], seen[1]);
    assert!(seen[0].starts_with(".\n..\nx\ny\nz\n"), "{seen:?}");
    assert!(
        seen[0].ends_with(" 1 8 7 1000 1000 1234.000000000 1234.000000000 1234.000000000\n"),
        "{seen:?}"
    );
    assert_eq!(on(&network.host("c"), "test -e /data || echo absent").await, "absent\n");
    Ok(())
}

#[sim::test(isolated)]
async fn an_image_takes_the_place_of_the_machines_folders() -> Result<()> {
    let image = real_folder(&["etc/passwd", "etc/hostname", "proc/stale", "var/lib/app/seed"])?;
    mount_everywhere(&image, "/")?;
    // The function needs a C library, which this image lacks.
    ["/usr", "/lib", "/lib64"].into_iter().try_for_each(|it| mount_everywhere(it, it))?;
    let output = simulated(|| {
        fs::write("/var/lib/app/new", "").unwrap();
        let paths = ["/etc/passwd", "/etc/hostname", "/var/lib/app/seed", "/bin/sh", "/proc/stale"];
        print!("{}", paths.map(|it| fs::read_to_string(it).unwrap_or("absent\n".into())).concat());
    });
    assert_eq!(output.await, "etc/passwd\nhost\nvar/lib/app/seed\nabsent\nabsent\n");
    Ok(())
}

#[sim::test(isolated)]
async fn a_mount_that_cannot_work_is_an_error_that_names_both_paths() {
    let error = mount("/no/such/folder", "/data").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().starts_with("could not mount /no/such/folder at /data: "), "{error}");
    let cases = [
        ("/usr", "data"),
        ("/usr", "/a/../b"),
        ("/usr", "/proc/a"),
        ("/bin/sh", "/"),
        ("/dev/null", "/a"),
    ];
    for (source, target) in cases {
        assert_eq!(mount(source, target).unwrap_err().kind(), ErrorKind::InvalidInput, "{target}");
    }
}

#[sim::test(isolated)]
async fn a_host_has_its_own_users_zone_and_folders_and_reading_them_leaves_its_disk_alone()
-> Result<()> {
    let script = "id -un; date +%Z; echo /home/* /home/*/* /root/* /etc/shado[w]; ls -d /var/tmp /run /var/log";
    let expected =
        "user77\nUTC\n/home/user /home/*/* /root/* /etc/shado[w]\n/run\n/var/log\n/var/tmp\n";
    assert_eq!(printed(shell(script).uid(77)).await, expected);
    assert_eq!(sim::fs::Disk::root().unwrap().counters().operations(), 0);
    assert!(!sim::fs::try_exists("/var").await?);
    Ok(())
}

#[sim::test(isolated)]
async fn root_sees_only_the_machines_files_that_any_user_may_read() {
    let script = "stat -c '%A %n' /etc/.[!.]* /etc/* /etc/ssl/* 2>/dev/null |
        while read mode name; do case $mode$name in ???????-*|*/etc/passwd) echo $name; esac; done";
    assert_eq!(printed(shell(script).uid(0)).await, "/etc/passwd\n");
}

#[sim::test(isolated)]
async fn a_crash_empties_shared_memory_and_keeps_what_was_synced_in_a_lower_folder() {
    let host = Network::new().host("a");
    host.disk().set_crash_model(sim::fs::CrashModel::KeepNothing);
    on(&host, "cd /var/lib; echo 1 > /dev/shm/gone; echo 2 > kept; sync kept .; sync /dev/shm; echo 3 > lost").await;
    assert_eq!(on(&host, "cat /dev/shm/gone").await, "1\n");
    host.crash();
    host.restart();
    assert_eq!(
        on(&host, "echo /dev/shm/* /var/lib/*; cat /var/lib/kept").await,
        "/dev/shm/* /var/lib/kept\n2\n"
    );
}

#[sim::test(isolated)]
async fn only_root_needs_no_permission_and_may_give_files_away() {
    let script = "exec 2>/dev/null; cd $(mktemp -d); mkdir d; echo text > d/f; chown 5:6 d/f; stat -c %u:%g d/f
        chmod 0 d/f d; cat d/f; mv d/f d/g && echo moved; test -x d/g || echo end";
    assert_eq!(printed(&mut shell(script)).await, "1000:1000\nend\n");
    assert_eq!(printed(shell(script).uid(0)).await, "5:6\ntext\nmoved\nend\n");
}

#[sim::test(isolated, clock = "real")]
async fn an_executable_of_a_live_root_host_has_a_simulated_disk() -> Result<()> {
    let real = real_folder(&["file"])?;
    let script =
        "test -e $0 || echo absent; mkdir -p $0; echo simulated > $0/file; sync; cat $0/file";
    assert_eq!(printed(shell(script).arg(real.path())).await, "absent\nsimulated\n");
    assert_eq!(fs::read_to_string(real.path().join("file"))?, "file\n");
    Ok(())
}

#[sim::test(isolated)]
async fn unix_sockets_are_bound_in_lower_folders_and_in_shared_memory() {
    let output = simulated(|| {
        std::env::set_current_dir("/var/run").unwrap();
        let servers = ["a.sock", "/dev/shm/a.sock"].map(|path| UnixListener::bind(path).unwrap());
        for (server, path) in servers.iter().zip(["/run/a.sock", "../dev/shm/a.sock"]) {
            UnixStream::connect(path).unwrap().write_all(path.as_bytes()).unwrap();
            println!("{}", std::io::read_to_string(server.accept().unwrap().0).unwrap());
        }
        let errors =
            [UnixListener::bind("/etc/passwd").err(), UnixStream::connect("/etc/passwd").err()];
        println!("{:?}", errors.map(|it| it.unwrap().kind()));
    });
    assert_eq!(output.await, "/run/a.sock\n../dev/shm/a.sock\n[AddrInUse, ConnectionRefused]\n");
}

#[sim::test(isolated)]
async fn opening_a_named_pipe_waits_for_its_other_end() {
    same_as_linux(|| {
        let script = "mkfifo p; echo one > p & cat p; wait; cat p & echo two > p; wait
            exec 3<>p; echo lost >&3; exec 3>&- 3<>p; echo three >&3; head -1 p; echo four | cat /dev/stdin";
        assert!(std::process::Command::new("sh").args(["-c", script]).status().unwrap().success());
    })
    .await;
}

#[sim::test(isolated)]
async fn a_system_file_is_read_sent_and_locked_as_on_linux() {
    same_as_linux(|| unsafe {
        let [first, second] = [(); 2].map(|()| File::open("/bin/sh").unwrap());
        let (fd, (mut reader, writer)) = (first.as_raw_fd(), std::io::pipe().unwrap());
        let (mut offset, mut bytes, mut event) =
            (1, [0; 7], libc::epoll_event { events: 1, u64: 0 });
        let lock = |l_type: i32| libc::flock {
            l_type: l_type as _,
            l_whence: 0,
            l_start: 0,
            l_len: 1,
            l_pid: 0,
        };
        let results = [
            outcome(libc::sendfile(writer.as_raw_fd(), fd, &raw mut offset, 3)),
            outcome(libc::sendfile(writer.as_raw_fd(), fd, std::ptr::null_mut(), 4)),
            outcome(libc::lseek(fd, 0, libc::SEEK_CUR)),
            outcome(libc::lseek(fd, -1, libc::SEEK_END)),
            outcome(libc::read(fd, bytes.as_mut_ptr().cast(), 7)),
            outcome(libc::pread(fd, bytes.as_mut_ptr().cast(), 7, -1)),
            outcome(libc::pwrite(fd, bytes.as_ptr().cast(), 7, 0)),
            outcome(libc::epoll_ctl(
                libc::epoll_create1(0),
                libc::EPOLL_CTL_ADD,
                fd,
                &raw mut event,
            )),
            outcome(libc::fcntl(fd, libc::F_GETFL)),
            outcome(libc::fcntl(fd, libc::F_SETLK, &lock(libc::F_RDLCK))),
            outcome(libc::fcntl(fd, libc::F_SETLK, &lock(libc::F_WRLCK))),
            outcome(libc::flock(fd, libc::LOCK_SH)),
            outcome(libc::flock(second.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB)),
        ];
        reader.read_exact(&mut bytes).unwrap();
        println!("{results:?} {offset} {bytes:?}");
    })
    .await;
}

#[sim::test(isolated)]
async fn a_record_lock_is_not_inherited_outlives_exec_and_ends_with_its_process() {
    same_as_linux(|| unsafe {
        let fd = libc::open(c"file".as_ptr(), libc::O_CREAT | libc::O_RDWR, 0o644);
        let attempt = move |start| {
            libc::lseek(fd, start, libc::SEEK_SET);
            outcome(libc::lockf(fd, libc::F_TLOCK, 1))
        };
        attempt(0);
        let mut command = std::process::Command::new("cat");
        std::os::unix::process::CommandExt::pre_exec(&mut command, move || {
            println!("in the child: {} {}", attempt(0), attempt(1));
            Ok(())
        });
        let mut child = command.stdin(std::process::Stdio::piped()).spawn().unwrap();
        println!("after its exec: {}", attempt(1));
        child.wait().unwrap();
        println!("after its exit: {}", attempt(1));
    })
    .await;
}

#[sim::test(isolated)]
async fn any_number_of_open_system_files_share_a_few_real_descriptors() -> Result<()> {
    let names = Vec::from_iter((0..200).map(|it| it.to_string()));
    let real = real_folder(&Vec::from_iter(names.iter().map(String::as_str)))?;
    mount(&real, "/data")?;
    let hold = || {
        let files = Vec::from_iter((0..200).map(|it| File::open(format!("/data/{it}")).unwrap()));
        print!(
            "{}",
            files.iter().map(|it| std::io::read_to_string(it).unwrap()).collect::<String>()
        );
    };
    assert_eq!(printed(&mut Command::function(hold)).await, names.join("\n") + "\n");
    let targets = fs::read_dir("/proc/self/fd")?.flat_map(|it| fs::read_link(it.unwrap().path()));
    assert_eq!(targets.filter(|it| it.starts_with(&real)).count(), 64);
    Ok(())
}

#[sim::test(isolated)]
async fn extended_attributes_are_set_listed_and_removed_within_their_room() {
    let output = simulated(|| unsafe {
        let (path, name, mut bytes) =
            (c"/etc/passwd".as_ptr(), c"user.a".as_ptr(), [b'v'; 1 << 16]);
        let buffer = bytes.as_mut_ptr().cast();
        let results = [
            outcome(libc::getxattr(path, name, buffer, 9)),
            outcome(libc::setxattr(path, name, buffer, 3, libc::XATTR_REPLACE)),
            outcome(libc::setxattr(path, name, buffer, 3, libc::XATTR_CREATE)),
            outcome(libc::setxattr(path, name, buffer, 3, libc::XATTR_CREATE)),
            outcome(libc::setxattr(path, name, buffer, 1 << 16, 0)),
            outcome(libc::setxattr(path, c"trusted.a".as_ptr(), buffer, 3, 0)),
            outcome(libc::getxattr(path, name, buffer, 2)),
            outcome(libc::getxattr(path, name, buffer, 0)),
            outcome(libc::listxattr(path, buffer.cast(), 9)),
            outcome(libc::removexattr(path, name)),
            outcome(libc::removexattr(path, name)),
        ];
        print!("{results:?} {}", bytes[..8].escape_ascii());
    });
    assert_eq!(output.await, r"[-61, -61, 0, -17, -28, -95, -34, 3, 7, 0, -61] user.a\x00v");
}

#[sim::test(isolated, strict)]
async fn the_older_call_lists_a_folder_as_on_linux() {
    same_as_linux(|| {
        (1..=9).for_each(|length| fs::write("f".repeat(length), "").unwrap());
        fs::create_dir("folder").and_then(|()| symlink("f", "link")).unwrap();
        for path in [".", "/usr"] {
            let (folder, mut entries, mut buffer) = (File::open(path).unwrap(), vec![], [0_u8; 99]);
            let fd = folder.as_raw_fd();
            while let size @ 1.. =
                unsafe { libc::syscall(libc::SYS_getdents, fd, buffer.as_mut_ptr(), buffer.len()) }
            {
                let mut rest = &buffer[..size as usize];
                while let Some(&length) = rest.get(16) {
                    let record = rest.split_off(..usize::from(length)).unwrap();
                    let name = std::ffi::CStr::from_bytes_until_nul(&record[18..]).unwrap();
                    entries.push((name.to_owned(), length, record[record.len() - 1]));
                }
            }
            entries.retain(|entry| path == "." || entry.0.as_bytes() == b"bin");
            entries.sort();
            println!("{entries:?}");
        }
    })
    .await;
}
