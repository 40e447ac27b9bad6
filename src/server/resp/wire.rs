//! Writing replies in RESP2 and RESP3.

use std::fmt::Display;
use std::io::Write;

pub(super) const OK: &[u8] = b"+OK\r\n";
pub(super) const LINE_END: &[u8] = b"\r\n";

/// The version of the protocol that a connection has asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Dialect {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Appends a type byte, a count and a line end.
#[inline(always)]
pub(super) fn header(out: &mut Vec<u8>, kind: u8, count: usize) {
    let digit = |place: usize| b'0' + (count / place % 10) as u8;
    match count {
        0..10 => out.extend_from_slice(&[kind, digit(1), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(10), digit(1), b'\r', b'\n']),
        100..1000 => out.extend_from_slice(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']),
        _ => line(out, kind, itoa::Buffer::new().format(count).as_bytes()),
    }
}

fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(LINE_END);
}

/// Appends replies to a buffer.
pub(super) struct Writer<'a> {
    pub(super) out: &'a mut Vec<u8>,
    pub(super) dialect: Dialect,
}

impl Writer<'_> {
    #[inline(always)]
    pub(super) fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    /// `text` must be ours, and one line.
    pub(super) fn status(&mut self, text: &str) -> &mut Self {
        line(self.out, b'+', text.as_bytes());
        self
    }

    /// Line breaks in `message`, which may quote a client, become spaces.
    #[cold]
    pub(super) fn error(&mut self, message: impl Display) -> &mut Self {
        let start = self.out.len();
        // Writing to a vector cannot fail.
        let _ = write!(self.out, "-{message}");
        let breaks = self.out[start..].iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n'));
        breaks.for_each(|byte| *byte = b' ');
        self.raw(LINE_END)
    }

    #[inline]
    pub(super) fn integer(&mut self, number: impl itoa::Integer) -> &mut Self {
        line(self.out, b':', itoa::Buffer::new().format(number).as_bytes());
        self
    }

    #[inline]
    pub(super) fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        header(self.out, b'$', bytes.as_ref().len());
        self.raw(bytes.as_ref()).raw(LINE_END)
    }

    /// A number as a bulk string.
    pub(super) fn digits(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.bulk(itoa::Buffer::new().format(number))
    }

    #[inline]
    pub(super) fn null(&mut self) -> &mut Self {
        match self.dialect {
            Dialect::Resp2 => self.raw(b"$-1\r\n"),
            Dialect::Resp3 => self.raw(b"_\r\n"),
        }
    }

    #[inline]
    pub(super) fn optional(&mut self, bytes: Option<&[u8]>) -> &mut Self {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Text for people to read.
    pub(super) fn verbatim(&mut self, text: &str) -> &mut Self {
        if self.dialect == Dialect::Resp2 {
            return self.bulk(text);
        }
        header(self.out, b'=', text.len() + 4);
        self.raw(b"txt:").raw(text.as_bytes()).raw(LINE_END)
    }

    pub(super) fn array(&mut self, len: usize) -> &mut Self {
        header(self.out, b'*', len);
        self
    }

    pub(super) fn set(&mut self, len: usize) -> &mut Self {
        header(self.out, if self.dialect == Dialect::Resp2 { b'*' } else { b'~' }, len);
        self
    }

    pub(super) fn map(&mut self, pairs: usize) -> &mut Self {
        match self.dialect {
            Dialect::Resp2 => header(self.out, b'*', pairs * 2),
            Dialect::Resp3 => header(self.out, b'%', pairs),
        }
        self
    }
}
