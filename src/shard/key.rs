//! Keys, the databases that they live in, and their hashes.

use std::hash::{BuildHasher, Hasher};
use std::sync::{Arc, LazyLock};

/// One of the sixteen separate key spaces. The library and HTTP see only the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Database(u8);

impl Database {
    pub(crate) const COUNT: usize = 16;
    pub(crate) const FIRST: Self = Self(0);

    #[cfg(any(test, feature = "server"))]
    pub(crate) fn new(number: u8) -> Option<Self> {
        (usize::from(number) < Self::COUNT).then_some(Self(number))
    }

    #[inline]
    pub(crate) fn from_low_bits(bits: u64) -> Self {
        Self(bits as u8 % Self::COUNT as u8)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    #[inline]
    pub(crate) fn number(self) -> u8 {
        self.0
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

/// A key's hash. It may differ between builds and machines, and is never stored in a file.
///
/// ```text
/// 63             32 31   24 23            0
/// | place in index |  tag  | choice of shard |
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// Which of `shards` shards holds the key.
    #[inline]
    pub(crate) fn shard(self, shards: usize) -> usize {
        (((self.0 & 0xff_ffff) * shards as u64) >> 24) as usize
    }

    /// The key's place in the order that the index keeps at any size.
    #[inline]
    pub(crate) fn place(self) -> u64 {
        self.0 >> 32
    }

    /// Never zero, which marks an empty slot.
    #[inline]
    pub(super) fn tag(self) -> u8 {
        ((self.0 >> 24) as u8).max(1)
    }
}

/// A key with everything needed to look it up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) database: Database,
    pub(crate) hash: KeyHash,
}

type HashFunction = dyn Fn(&[u8]) -> u64 + Send + Sync;

/// What the default hasher starts from. Files keep these, so that keys stay in their shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seeds(pub(crate) [u64; 4]);

impl Seeds {
    pub(crate) fn random() -> Self {
        let random = ahash::RandomState::new();
        Self([0, 1, 2, 3].map(|part: u8| BuildHasher::hash_one(&random, part)))
    }
}

/// Hashes keys: with randomly seeded ahash, or with the user's hasher.
#[derive(Clone)]
pub(crate) enum KeyHasher {
    Default(ahash::RandomState),
    Custom(Arc<HashFunction>),
}

#[inline(always)]
fn hash_bytes(state: &impl BuildHasher, bytes: &[u8]) -> u64 {
    let mut hasher = state.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// An odd constant with well-mixed bits: 2^64 divided by the golden ratio.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

impl KeyHasher {
    pub(crate) fn random() -> Self {
        Self::Default(ahash::RandomState::new())
    }

    /// This hasher with other seeds, unless it is the user's.
    pub(crate) fn with_seeds(&self, Seeds([a, b, c, d]): Seeds) -> Self {
        match self {
            Self::Default(_) => Self::Default(ahash::RandomState::with_seeds(a, b, c, d)),
            Self::Custom(_) => self.clone(),
        }
    }

    /// Wraps `state`, mixing its output, since many hashers leave the high or low bits weak.
    pub(crate) fn custom(state: impl BuildHasher + Send + Sync + 'static) -> Self {
        Self::Custom(Arc::new(move |bytes| {
            let fold = |bits: u64| (bits ^ bits >> 32).wrapping_mul(SPREAD);
            let mixed = fold(fold(hash_bytes(&state, bytes)));
            mixed ^ mixed >> 32
        }))
    }

    /// A hash of `key` that tells it from other keys, however poor the user's hasher is.
    #[inline]
    pub(crate) fn fingerprint(&self, key: Key<'_>) -> u64 {
        static STATE: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
        match self {
            Self::Default(_) => key.hash.bits(),
            Self::Custom(_) => hash_bytes(&*STATE, key.bytes) ^ u64::from(key.database.0) << 32,
        }
    }

    /// The hash of `bytes` in the first database, if that takes no call.
    #[inline(always)]
    pub(crate) fn hash_inline(&self, bytes: &[u8]) -> Option<KeyHash> {
        let is_short = matches!(self, Self::Default(_)) && bytes.len() <= 16;
        is_short.then(|| self.key(Database::FIRST, bytes).hash)
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, database: Database, bytes: &'a [u8]) -> Key<'a> {
        let bits = match self {
            Self::Default(state) => hash_bytes(state, bytes),
            Self::Custom(hash) => hash(bytes),
        };
        let hash = KeyHash(bits ^ u64::from(database.0).wrapping_mul(SPREAD));
        Key { bytes, database, hash }
    }
}
