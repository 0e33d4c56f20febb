//! Digests that stand in for keys and secrets.

use std::fmt::Write;
use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use sha2::{Digest, Sha256};

/// Seeded anew by each process, so that no caller can choose keys that collide.
static DIGESTS: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);

#[inline]
pub(crate) fn digest(value: impl std::hash::Hash) -> u64 {
    DIGESTS.hash_one(value)
}

/// Makes the same kind of digest from pieces.
#[inline]
pub(crate) fn hasher() -> impl Hasher {
    DIGESTS.build_hasher()
}

/// A digest of pieces that is the same in every process and version.
#[derive(Default)]
pub(crate) struct Digester(Sha256);

impl Digester {
    pub(crate) fn add(&mut self, piece: &[u8]) {
        self.0.update((piece.len() as u64).to_le_bytes());
        self.0.update(piece);
    }

    pub(crate) fn with(mut self, piece: &[u8]) -> Self {
        self.add(piece);
        self
    }

    pub(crate) fn finish(self) -> String {
        self.0.finalize().iter().take(16).fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        })
    }
}
