//! A script is a function that calls libc, and writes down what each call gives.

use std::ops::Range;

use sim::rand::Sequence;

use crate::same_as_the_kernel;

/// The random choices of one run of a script, and the lines that it has written.
pub struct Script {
    pub random: Sequence,
    lines: Vec<String>,
    numbers: Numbers,
}

/// Whether each line also says which descriptor the next call would get.
enum Numbers {
    /// It does not, because a function's descriptors are not numbered as on Linux.
    Never,
    NotYet,
    /// It does, by counting only these: the descriptors that were free when the script began.
    Among(Vec<i32>),
}

fn is_free(fd: i32) -> bool {
    unsafe { libc::fcntl(fd, libc::F_GETFD) < 0 }
}

impl Script {
    /// Runs `script` with the choices of `seed`, and returns its lines.
    pub fn run(seed: u64, script: impl FnOnce(&mut Self)) -> Vec<String> {
        Self::run_with(seed, Numbers::Never, script)
    }

    /// Like [`run`](Self::run), where descriptors are numbered as on Linux.
    pub fn run_with_numbers(seed: u64, script: impl FnOnce(&mut Self)) -> Vec<String> {
        Self::run_with(seed, Numbers::NotYet, script)
    }

    fn run_with(seed: u64, numbers: Numbers, script: impl FnOnce(&mut Self)) -> Vec<String> {
        let lines = vec![format!("seed {seed}")];
        let mut it = Self { random: Sequence::new(seed, "script"), lines, numbers };
        script(&mut it);
        assert!(it.lines.len() > 1, "the script of seed {seed} has written nothing");
        it.lines
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.random.below(limit as u64) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Returns a set of flags that has each of `flags` with a chance of one in `rarity`.
    pub fn some_of(&mut self, flags: &[i32], rarity: usize) -> i32 {
        flags.iter().filter(|_| self.below(rarity) == 0).fold(0, |set, flag| set | flag)
    }

    /// Has the numbers of new descriptors compared too. The script must have only one thread.
    pub fn compare_numbers(&mut self) {
        if !matches!(self.numbers, Numbers::Never) {
            self.numbers = Numbers::Among((0..).filter(|&fd| is_free(fd)).take(64).collect());
        }
    }

    pub fn note(&mut self, mut line: String) {
        if let Numbers::Among(free) = &self.numbers {
            line += &format!(", next descriptor {:?}", free.iter().position(|&fd| is_free(fd)));
        }
        self.lines.push(line);
    }
}

/// Makes libc calls, and writes down the text of each with its result, or the negative of its `errno`.
macro_rules! calls {
    ($script:ident: $($call:expr;)+) => {$(
        #[allow(unused_unsafe, reason = "most of the calls are unsafe")]
        let result = $crate::outcome(unsafe { $call });
        $script.note(format!("{} -> {result}", stringify!($call)));
    )+};
}

/// Returns the seeds of the random scripts to run. There are `usual` of them, unless a setting says otherwise.
pub fn seeds(usual: u64) -> Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    match setting("LINUX_SCRIPT") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("LINUX_SCRIPTS").unwrap_or(usual),
    }
}

/// Checks that a script with no random choices writes the same lines in a function and in an executable as on the
/// kernel.
pub async fn agrees(script: fn(&mut Script)) {
    same_as_the_kernel(move || Script::run(0, script)).await;
    #[cfg(target_arch = "x86_64")]
    crate::executable::agrees(0..1, script).await;
}

/// Checks the same of a random script, for each of [`seeds`]. By default, only one in twenty also runs as an executable.
pub async fn agrees_on_random_scripts(usual: u64, script: fn(&mut Script)) {
    agrees_as_a_function(usual, script).await;
    #[cfg(target_arch = "x86_64")]
    crate::executable::agrees(seeds(usual.div_ceil(20)), script).await;
}

pub async fn agrees_as_a_function(usual: u64, script: fn(&mut Script)) {
    for seed in seeds(usual) {
        same_as_the_kernel(move || Script::run(seed, script)).await;
    }
}
