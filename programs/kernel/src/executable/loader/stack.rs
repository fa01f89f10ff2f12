//! A new program's stack, as the System V ABI lays it out.
//!
//! From the top down it has the program's path, the environment's strings, the arguments' strings, the platform's
//! name, 16 random bytes, the auxiliary vector, the two arrays of pointers, and the number of arguments.

use crate::executable::memory::layout::{PAGE, STACK_AREA};
use crate::failure::{Result, require};

const PLATFORM: &[u8] = b"x86_64";

/// The longest argument or variable, with its null.
const LONGEST_STRING: usize = 32 * PAGE;

/// The limits on a stack's size. Any `RLIMIT_STACK` is brought between them.
const STACK_SIZES: (u64, u64) = (256 << 10, 1 << 30);

/// What a program is started with.
pub struct Start {
    /// The path that was passed to `execve`.
    pub path: Vec<u8>,
    /// None of these strings has a null.
    pub arguments: Vec<Vec<u8>>,
    /// Each is `NAME=value`.
    pub environment: Vec<Vec<u8>>,
    /// The real user, the effective user, the real group and the effective group.
    pub ids: [u32; 4],
    /// The soft `RLIMIT_STACK`.
    pub stack_limit: u64,
    /// More entries for the auxiliary vector.
    pub auxv: Vec<(u64, usize)>,
}

impl Start {
    pub(super) fn stack_size(&self) -> usize {
        (self.stack_limit.clamp(STACK_SIZES.0, STACK_SIZES.1) as usize).next_multiple_of(PAGE)
    }

    fn strings(&self) -> impl Iterator<Item = &[u8]> {
        self.arguments.iter().chain(&self.environment).map(Vec::as_slice)
    }

    /// Fails with `E2BIG` if the strings pass Linux's limits.
    pub(super) fn check_size(&self) -> Result<()> {
        let total: usize = self.strings().map(|it| it.len() + 1 + size_of::<usize>()).sum();
        let most = (self.stack_size() / 4).clamp(LONGEST_STRING, 6 << 20);
        let fits = total + self.path.len() < most;
        require(fits && self.strings().all(|it| it.len() < LONGEST_STRING), libc::E2BIG)
    }

    /// Returns the bytes from the first stack pointer to the top of the stack, and those of the auxiliary vector alone.
    pub(super) fn lay_out(&self, auxv: &[(u64, usize)], random: [u8; 16]) -> [Vec<u8>; 2] {
        let (mut text, mut places) = (random.to_vec(), Vec::new());
        for string in [PLATFORM].into_iter().chain(self.strings()).chain([&*self.path]) {
            places.push(text.len());
            text.extend(string.iter().chain(&[0]));
        }
        text.extend([0; 8]);
        let text_start = STACK_AREA.end - text.len();
        let mut pointers = places.into_iter().map(|place| text_start + place);

        let platform = pointers.next();
        let mut words = vec![self.arguments.len()];
        for count in [self.arguments.len(), self.environment.len()] {
            words.extend(pointers.by_ref().take(count).chain([0]));
        }
        let own = [
            (libc::AT_RANDOM, text_start),
            (libc::AT_EXECFN, pointers.next().unwrap_or(0)),
            (libc::AT_PLATFORM, platform.unwrap_or(0)),
            (libc::AT_NULL, 0),
        ];
        let entries = self.auxv.iter().chain(auxv).chain(&own);
        let vector = entries.flat_map(|&(key, value)| [key as usize, value]);
        let vector = Vec::from_iter(vector.flat_map(usize::to_ne_bytes));

        let mut bytes = Vec::from_iter(words.into_iter().flat_map(usize::to_ne_bytes));
        bytes.extend(&vector);
        bytes.resize((bytes.len() + text.len()).next_multiple_of(16) - text.len(), 0);
        bytes.extend(text);
        [bytes, vector]
    }
}
