//! The journal as bytes. `docs/journal.md` describes it, and every release must read every version.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::time::Instant;

const MAGIC: [u8; 8] = *b"TWCLKJNL";
const VERSION: u32 = 1;

/// The most bytes in a record's body.
pub(super) const LONGEST: usize = 16 << 20;

/// The length of a body's fields, before its request.
const FIXED: usize = 35;

/// Numbers the variants of an enum as they are in the file.
macro_rules! numbered {
    ($(#[$outer:meta])* $visibility:vis enum $name:ident { $($(#[$inner:meta])* $variant:ident = $number:literal,)+ }) => {
        $(#[$outer])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        $visibility enum $name { $($(#[$inner])* $variant = $number,)+ }

        impl $name {
            fn from_number(number: u8) -> Option<Self> {
                [$(Self::$variant),+].into_iter().find(|&it| it as u8 == number)
            }
        }
    };
}

numbered! {
    pub(super) enum Kind {
        Settings = 1,
        /// The call that makes a source.
        Open = 2,
        Call = 3,
        Input = 4,
        /// The run has got this far.
        Mark = 5,
        /// A call of `block_on`, `run`, `run_until` or `step` has returned.
        Return = 6,
        /// The runtime has shut down.
        End = 7,
    }
}

numbered! {
    /// A kind of source.
    pub enum Class {
        /// The run itself.
        Run = 0,
        /// A UDP socket.
        Udp = 1,
        /// A TCP listener.
        Listener = 2,
        /// A TCP connection that the model made.
        Dialled = 3,
        /// A TCP connection that it accepted.
        Accepted = 4,
        /// An inlet.
        Inlet = 5,
        /// A blocking job.
        Job = 6,
        /// A name lookup.
        Lookup = 7,
    }
}

/// Sources count from 0 within their class and, for accepted connections, their listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Source {
    pub class: Class,
    pub parent: u32,
    pub number: u64,
}

impl Source {
    pub const RUN: Self = Self { class: Class::Run, parent: 0, number: 0 };
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { class, parent, number } = self;
        match class {
            Class::Run => f.write_str("the run"),
            Class::Udp => write!(f, "UDP socket {number}"),
            Class::Listener => write!(f, "listener {number}"),
            Class::Dialled => write!(f, "outgoing connection {number}"),
            Class::Accepted => write!(f, "connection {number} of listener {parent}"),
            Class::Inlet => write!(f, "inlet {number}"),
            Class::Job => write!(f, "blocking job {number}"),
            Class::Lookup => write!(f, "name lookup {number}"),
        }
    }
}

/// A record's fields.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub kind: Kind,
    pub source: Source,
    /// For input, which of its source's kinds it is. For a call, zero or the name under which a
    /// lenient replay keeps the answer.
    pub part: u8,
    pub time: Instant,
    /// How many of the model's events had begun.
    pub position: u64,
}

pub(super) struct Record {
    pub head: Head,
    pub request: Vec<u8>,
    pub value: Vec<u8>,
}

/// Puts records into bytes. Each checksum goes on from the last, so none can go missing unseen.
#[derive(Default)]
pub(super) struct Encoder {
    bytes: Vec<u8>,
    checksum: u32,
}

fn checksum(before: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before);
    hasher.update(bytes);
    hasher.finalize()
}

pub(super) fn preamble() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

impl Encoder {
    /// The bytes of a record. `request` and `value` each append their own.
    pub fn encode(
        &mut self,
        Head { kind, source, part, time, position }: Head,
        request: impl FnOnce(&mut Vec<u8>),
        value: impl FnOnce(&mut Vec<u8>) -> Result<(), String>,
    ) -> Result<&[u8], String> {
        let bytes = &mut self.bytes;
        bytes.clear();
        bytes.extend([0; 8]);
        bytes.extend([kind as u8, source.class as u8, part]);
        bytes.extend(source.parent.to_le_bytes());
        [source.number, time.as_nanos(), position]
            .iter()
            .for_each(|it| bytes.extend(it.to_le_bytes()));
        bytes.extend([0; 4]);
        request(bytes);
        let request_length = (bytes.len() - 8 - FIXED) as u32;
        bytes[4 + FIXED..8 + FIXED].copy_from_slice(&request_length.to_le_bytes());
        value(bytes)?;
        if bytes.len() - 8 > LONGEST {
            return Err(format!("it takes more than {} MiB", LONGEST >> 20));
        }
        let length = (bytes.len() as u32 - 8).to_le_bytes();
        bytes[..8].copy_from_slice([length, checksum(0, &length).to_le_bytes()].as_flattened());
        self.checksum = checksum(self.checksum, &bytes[8..]);
        bytes.extend(self.checksum.to_le_bytes());
        Ok(bytes)
    }
}

/// A place in a file that others read too.
struct Cursor(Rc<File>, u64);

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self.0).seek(io::SeekFrom::Start(self.1))?;
        (&*self.0).read(buffer).inspect(|&count| self.1 += count as u64)
    }
}

/// Reads records, one after another.
pub(super) struct Reader {
    pub path: PathBuf,
    file: BufReader<Cursor>,
    /// Where the next record starts.
    offset: u64,
    checksum: u32,
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self, ErrorKind> {
        let file = Rc::new(File::open(path).map_err(|error| unreadable(path, error))?);
        let mut reader = Self::at(path, file, 0);
        let start = reader.take(12)?;
        let problem = match start
            .strip_prefix(&MAGIC)
            .and_then(|it| it.try_into().ok())
            .map(u32::from_le_bytes)
        {
            Some(VERSION) => return Ok(reader.again()),
            Some(newer @ 2..) => {
                format!(
                    "is of version {newer}, and this release reads up to {VERSION}: update twinclock"
                )
            }
            _ if start.is_empty() => "is empty".into(),
            _ => "is not one: it does not start as twinclock's journals do".into(),
        };
        Err(ErrorKind::journal(path, problem))
    }

    fn at(path: &Path, file: Rc<File>, offset: u64) -> Self {
        let file = BufReader::with_capacity(64 << 10, Cursor(file, offset));
        Self { path: path.into(), file, offset, checksum: 0 }
    }

    /// Another reader, at the first record.
    pub fn again(&self) -> Self {
        Self::at(&self.path, self.file.get_ref().0.clone(), 12)
    }

    /// Up to `count` bytes. Memory is taken as they come, whatever a length has promised.
    fn take(&mut self, count: usize) -> Result<Vec<u8>, ErrorKind> {
        let mut bytes = Vec::with_capacity(count.min(64 << 10));
        let read = (&mut self.file).take(count as u64).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(|error| unreadable(&self.path, error))
    }

    /// The next record, or `None` if the file ends before that does.
    pub fn next(&mut self) -> Result<Option<Record>, ErrorKind> {
        let frame = self.take(8)?;
        let &[length, check] = frame.as_chunks::<4>().0 else { return Ok(None) };
        let is_sound = checksum(0, &length) == u32::from_le_bytes(check);
        let length = u32::from_le_bytes(length) as usize;
        if !is_sound || !(FIXED..=LONGEST).contains(&length) {
            return Err(self.damaged("its length is wrong"));
        }
        let mut body = self.take(length + 4)?;
        let Some(check) = body.get(length..length + 4) else { return Ok(None) };
        self.checksum = checksum(self.checksum, &body[..length]);
        if self.checksum.to_le_bytes() != check {
            return Err(self.damaged("its checksum is wrong"));
        }
        body.truncate(length);
        let record = parse(body).ok_or_else(|| self.damaged("its fields make no sense"))?;
        self.offset += length as u64 + 12;
        Ok(Some(record))
    }

    fn damaged(&self, problem: &str) -> ErrorKind {
        ErrorKind::journal(
            &self.path,
            format!("is damaged in the record at byte {}: {problem}", self.offset),
        )
    }
}

fn unreadable(path: &Path, error: io::Error) -> ErrorKind {
    ErrorKind::io(format!("read the journal {}", path.display()), error)
}

fn parse(mut body: Vec<u8>) -> Option<Record> {
    let (&[kind, class, part], rest) = body.split_first_chunk()?;
    let (&parent, rest) = rest.split_first_chunk()?;
    let [number, time, position] = rest.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
    let request_length = u32::from_le_bytes(*rest[24..].first_chunk()?) as usize;
    let request = body[FIXED..].get(..request_length)?.to_vec();
    body.drain(..FIXED + request_length);
    let source =
        Source { class: Class::from_number(class)?, parent: u32::from_le_bytes(parent), number };
    let (kind, time) = (Kind::from_number(kind)?, Instant::from_nanos(time));
    let head = Head { kind, source, part, time, position };
    (time != Instant::MAX).then_some(Record { head, request, value: body })
}
