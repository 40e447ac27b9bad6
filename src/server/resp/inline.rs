//! Inline commands: words on a line, quoted as in redis-cli.

use super::arguments::Span;

/// Appends the words of `line` to `bytes`, and their places to `spans`. `None` means that a quote
/// is not closed, or is followed by more of the same word.
pub(super) fn split(mut line: &[u8], bytes: &mut Vec<u8>, spans: &mut Vec<Span>) -> Option<()> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(());
        }
        let start = bytes.len();
        line = word(line, bytes)?;
        spans.push(Span { start, end: bytes.len() });
    }
}

/// Appends one word, and returns what follows it.
fn word<'a>(mut line: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
    while let [byte, rest @ ..] = line
        && !byte.is_ascii_whitespace()
    {
        if let b'"' | b'\'' = byte {
            let rest = quoted(rest, *byte, out)?;
            return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
        }
        out.push(*byte);
        line = rest;
    }
    Some(line)
}

fn quoted<'a>(mut line: &'a [u8], quote: u8, out: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    loop {
        let (byte, rest) = match (quote, line) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let Some((high, low)) = digit(high).zip(digit(low)) =>
            {
                ((high * 16 + low) as u8, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        out.push(byte);
        line = rest;
    }
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
