/// Some of a key's quotas, by their places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Set(pub(super) u64);

impl Set {
    /// A route whose quotas are not known is charged to all of them.
    pub(super) const UNKNOWN: Self = Self(u64::MAX);
    /// So is a request that was sent before the key had any.
    pub(super) const BLIND: Self = Self(u64::MAX >> 1);

    pub(super) fn one(place: usize) -> Self {
        Self(1 << place)
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(super) const fn bits(self) -> u64 {
        self.0
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(super) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}
