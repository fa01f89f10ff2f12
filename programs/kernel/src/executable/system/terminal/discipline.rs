//! The line discipline of a terminal: what happens to bytes between its two ends. `termios(3)` describes it.
//!
//! - Input is what the master writes, as if typed. Output is what the slave writes, and the echo of the input.
//! - In canonical mode, `input` holds only finished lines, and `lines` has the length of each. An end of file at the
//!   start of a line is a line of length zero. In the other mode `lines` and `typed` are empty.

use std::collections::VecDeque;

use libc::{
    ECHO, ECHOCTL, ECHOE, ECHOK, ECHOKE, ECHONL, ICANON, ICRNL, IEXTEN, IGNCR, INLCR, ISIG, ISTRIP,
    IUTF8, IXON, NOFLSH, OCRNL, ONLCR, OPOST, VEOF, VEOL, VERASE, VINTR, VKILL, VLNEXT, VMIN,
    VQUIT, VSTART, VSTOP, VSUSP, VTIME, VWERASE,
};

use crate::memory::Plain;

/// The most bytes in a line, with its end. What is typed beyond that is dropped.
const LONGEST_LINE: usize = 4096;

/// How many bytes wait in each direction before a writer blocks.
const CAPACITY: usize = 16 << 10;

/// The kernel's `struct termios`.
#[derive(Clone, Copy)]
pub struct Termios {
    input: u32,
    output: u32,
    control: u32,
    local: u32,
    characters: [u8; 19],
}

impl Termios {
    pub const SIZE: usize = 36;

    pub fn from_bytes(bytes: &[u8; Self::SIZE]) -> Self {
        let [input, output, control, local] = Plain::decode(bytes);
        // As in Linux, a pseudo-terminal always has eight bits and no parity.
        let control = control & !(libc::CSIZE | libc::PARENB) | libc::CS8 | libc::CREAD;
        Self {
            input,
            output,
            control,
            local,
            characters: std::array::from_fn(|index| bytes[17 + index]),
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let flags = [self.input, self.output, self.control, self.local].map(u32::to_ne_bytes);
        [flags.as_flattened(), &[0], &self.characters].concat()
    }

    fn has(&self, local: u32) -> bool {
        self.local & local == local
    }

    /// Returns whether `byte` is one of the special characters. A null turns one off.
    fn is(&self, special: usize, byte: u8) -> bool {
        byte != 0 && self.characters[special] == byte
    }
}

pub struct Discipline {
    termios: Termios,
    /// The line that is being typed.
    typed: Vec<u8>,
    input: VecDeque<u8>,
    lines: VecDeque<usize>,
    /// Whether the next byte has no special meaning, because it follows `VLNEXT`.
    is_quoted: bool,
    /// Whether the slave's writes are held up by flow control.
    pub is_stopped: bool,
    pub output: VecDeque<u8>,
}

impl Discipline {
    pub fn new() -> Self {
        let termios = Termios {
            input: ICRNL | IXON,
            output: OPOST | ONLCR,
            control: libc::B38400 | libc::CS8 | libc::CREAD,
            local: ISIG | ICANON | ECHO | ECHOE | ECHOK | ECHOCTL | ECHOKE | IEXTEN,
            characters: *b"\x03\x1c\x7f\x15\x04\0\x01\0\x11\x13\x1a\0\x12\x0f\x17\x16\0\0\0",
        };
        let (typed, input, lines, output) = Default::default();
        Self { termios, typed, input, lines, is_quoted: false, is_stopped: false, output }
    }

    pub fn termios(&self) -> Termios {
        self.termios
    }

    pub fn set_termios(&mut self, termios: Termios) {
        let old = std::mem::replace(&mut self.termios, termios);
        self.is_stopped &= termios.input & IXON != 0 || old.input & IXON == 0;
        if old.has(ICANON) != termios.has(ICANON) {
            self.input.extend(self.typed.drain(..));
            self.lines.clear();
            self.lines.extend(
                (termios.has(ICANON) && !self.input.is_empty()).then_some(self.input.len()),
            );
        }
    }

    pub fn discard_input(&mut self) {
        self.typed.clear();
        self.input.clear();
        self.lines.clear();
    }

    pub fn unread_input(&self) -> usize {
        self.input.len()
    }

    pub fn has_input(&self) -> bool {
        if self.termios.has(ICANON) { !self.lines.is_empty() } else { !self.input.is_empty() }
    }

    /// Returns whether a read gives zero at once if there is no input.
    pub fn is_polled(&self) -> bool {
        !self.termios.has(ICANON)
            && [VMIN, VTIME].iter().all(|&it| self.termios.characters[it] == 0)
    }

    pub fn has_room_for_input(&self) -> bool {
        self.input.len() + self.lines.len() < CAPACITY
    }

    pub fn has_room_for_output(&self) -> bool {
        !self.is_stopped && self.output.len() < CAPACITY
    }

    /// Takes up to `most` bytes of input, and no more than one line in canonical mode.
    pub fn take_input(&mut self, most: usize) -> Vec<u8> {
        let available = self.lines.pop_front();
        let count = available.unwrap_or(self.input.len()).min(most);
        if let Some(line) = available.filter(|&line| line > count) {
            self.lines.push_front(line - count);
        }
        self.input.drain(..count).collect()
    }

    pub fn put_output(&mut self, byte: u8) {
        let has = |flag| self.termios.output & (OPOST | flag) == OPOST | flag;
        match byte {
            b'\n' if has(ONLCR) => self.output.extend(b"\r\n"),
            b'\r' if has(OCRNL) => self.output.push_back(b'\n'),
            _ => self.output.push_back(byte),
        }
    }

    /// An echo never blocks, so it is lost if the master has left too much unread.
    fn echo_plainly(&mut self, bytes: &[u8]) {
        if self.output.len() < 2 * CAPACITY {
            bytes.iter().for_each(|&byte| self.put_output(byte));
        }
    }

    /// Returns whether a byte is echoed as two characters, such as `^C`.
    fn has_caret(&self, byte: u8) -> bool {
        self.termios.has(ECHOCTL) && byte.is_ascii_control() && byte != b'\t'
    }

    fn echo(&mut self, byte: u8) {
        match self.termios.has(ECHO) {
            true if self.has_caret(byte) => self.echo_plainly(&[b'^', byte ^ 0x40]),
            true => self.echo_plainly(&[byte]),
            false => {}
        }
    }

    /// Takes one byte of input. Returns the signal that it sends to the foreground, if any.
    pub fn put_input(&mut self, byte: u8) -> Option<i32> {
        let termios = self.termios;
        let maps = |flag| termios.input & flag != 0;
        let byte = if maps(ISTRIP) { byte & 0x7f } else { byte };
        if std::mem::take(&mut self.is_quoted) {
            self.echo(byte);
            self.store(byte);
            return None;
        }
        if maps(IXON) && (termios.is(VSTART, byte) || termios.is(VSTOP, byte)) {
            self.is_stopped = !termios.is(VSTART, byte);
            return None;
        }
        let signals = [(VINTR, libc::SIGINT), (VQUIT, libc::SIGQUIT), (VSUSP, libc::SIGTSTP)];
        if let Some((_, signal)) =
            signals.into_iter().find(|it| termios.has(ISIG) && termios.is(it.0, byte))
        {
            if !termios.has(NOFLSH) {
                self.discard_input();
            }
            self.is_stopped &= !maps(IXON);
            self.echo(byte);
            return Some(signal);
        }
        let mapped = match byte {
            b'\r' if maps(IGNCR) => return None,
            b'\r' if maps(ICRNL) => b'\n',
            b'\n' if maps(INLCR) => b'\r',
            _ => byte,
        };
        if termios.has(ICANON) {
            self.edit(mapped);
        } else {
            match (byte, mapped) {
                (b'\r', b'\n') if termios.has(ECHO) => self.echo_plainly(b"\n"),
                _ => self.echo(mapped),
            }
            self.store(mapped);
        }
        None
    }

    fn store(&mut self, byte: u8) {
        if !self.termios.has(ICANON) {
            self.input.push_back(byte);
        } else if self.typed.len() < LONGEST_LINE - 1 {
            self.typed.push(byte);
        }
    }

    fn finish_line(&mut self, end: Option<u8>) {
        self.typed.extend(end);
        self.lines.push_back(self.typed.len());
        self.input.extend(self.typed.drain(..));
    }

    fn edit(&mut self, byte: u8) {
        let termios = self.termios;
        if termios.is(VERASE, byte) {
            if termios.has(ECHO) && !termios.has(ECHOE) && self.typed.pop().is_some() {
                return self.echo(byte);
            }
            self.erase();
        } else if termios.is(VKILL, byte) {
            self.erase_line(byte);
        } else if termios.has(IEXTEN) && termios.is(VWERASE, byte) {
            for is_word in [false, true] {
                while self
                    .typed
                    .last()
                    .is_some_and(|&it| (it.is_ascii_alphanumeric() || it == b'_') == is_word)
                {
                    self.erase();
                }
            }
        } else if termios.has(IEXTEN) && termios.is(VLNEXT, byte) {
            self.is_quoted = true;
            if termios.has(ECHO | ECHOCTL) {
                self.echo_plainly(b"^\x08");
            }
        } else if byte == b'\n' {
            if termios.has(ECHO) || termios.has(ECHONL) {
                self.echo_plainly(b"\n");
            }
            self.finish_line(Some(byte));
        } else if termios.is(VEOF, byte) {
            self.finish_line(None);
        } else {
            self.echo(byte);
            if termios.is(VEOL, byte) { self.finish_line(Some(byte)) } else { self.store(byte) }
        }
    }

    /// Removes the last character of the line, and rubs its echo out.
    fn erase(&mut self) {
        let is_continuation =
            |byte: &mut u8| self.termios.input & IUTF8 != 0 && *byte & 0xc0 == 0x80;
        while self.typed.pop_if(is_continuation).is_some() {}
        if let Some(byte) = self.typed.pop().filter(|_| self.termios.has(ECHO)) {
            let width =
                if self.has_caret(byte) { 2 } else { usize::from(!byte.is_ascii_control()) };
            self.echo_plainly(&b"\x08 \x08".repeat(width));
        }
    }

    fn erase_line(&mut self, byte: u8) {
        if self.termios.has(ECHO | ECHOE | ECHOK | ECHOKE) {
            while !self.typed.is_empty() {
                self.erase();
            }
        } else if !std::mem::take(&mut self.typed).is_empty() {
            self.echo(byte);
            if self.termios.has(ECHO | ECHOK) {
                self.echo_plainly(b"\n");
            }
        }
    }
}
