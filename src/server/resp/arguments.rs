//! A command's arguments, left where they arrived.

/// Where one argument lies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub(super) start: usize,
    pub(super) end: usize,
}

impl Span {
    /// Appends `argument` to `bytes`, and says where it went.
    pub(super) fn append(argument: &[u8], bytes: &mut Vec<u8>) -> Self {
        bytes.extend_from_slice(argument);
        Self { start: bytes.len() - argument.len(), end: bytes.len() }
    }
}

/// The first argument is the command's name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arguments<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Arguments<'a> {
    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.spans.len()
    }

    #[inline(always)]
    pub(super) fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).and_then(|span| self.bytes.get(span.start..span.end))
    }

    /// An argument that the command's arity vouches for.
    #[inline(always)]
    pub(super) fn at(self, index: usize) -> &'a [u8] {
        self.get(index).unwrap_or_default()
    }

    /// The arguments from `index` on.
    #[inline]
    pub(crate) fn from(self, index: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        (index.min(self.len())..self.len()).map(move |index| self.at(index))
    }
}

/// An option or subcommand in lower case, to match on. One that is too long to be any is empty.
pub(super) struct Word([u8; 16], usize);

impl Word {
    #[inline]
    pub(super) fn new(argument: &[u8]) -> Self {
        let mut word = [0; 16];
        let Some(letters) = word.get_mut(..argument.len()) else { return Self(word, 0) };
        letters.iter_mut().zip(argument).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        Self(word, argument.len())
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0[..self.1]
    }
}
