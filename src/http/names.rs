//! Most look-ups in a head are for a field that it lacks. A 64-bit filter answers nearly all of
//! those.

/// A Bloom filter of field names, ignoring case. A literal name's bit is known at compile time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NameFilter(u64);

impl NameFilter {
    pub const fn of(mut names: &[&str]) -> Self {
        let mut bits = 0;
        while let [name, others @ ..] = names {
            bits = bits | bit(name.as_bytes());
            names = others;
        }
        Self(bits)
    }

    pub fn insert(&mut self, name: &[u8]) {
        self.0 |= bit(name);
    }

    #[inline]
    pub fn may_have(self, name: &[u8]) -> bool {
        self.0 & bit(name) != 0
    }
}

impl<'a> FromIterator<&'a [u8]> for NameFilter {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(names: I) -> Self {
        Self(names.into_iter().fold(0, |bits, name| bits | bit(name)))
    }
}

#[inline]
const fn bit(name: &[u8]) -> u64 {
    const CASE: u8 = b'a' ^ b'A';
    let ([first, .., last] | [first @ last]) = name else { return 1 };
    // With these factors, no common field shares its bit with one that is looked up in every
    // request.
    let hash = (*first | CASE) as usize * 21 + (*last | CASE) as usize * 2 + name.len() * 2;
    1 << (hash % 64)
}
