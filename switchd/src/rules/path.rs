//! The ways in which an origin may read a path. A rule that guards a path must know them all.

use std::borrow::Cow;

use lbl5::url::Url;
use percent_encoding::percent_decode;

pub(super) struct PathReadings<'a>(Vec<Cow<'a, [u8]>>);

impl<'a> PathReadings<'a> {
    pub fn of(path: &'a [u8]) -> Self {
        let is_plain = !path.iter().any(|byte| b"%;\\#".contains(byte))
            && !path.windows(2).any(|pair| pair == b"//" || pair == b"/.");
        if is_plain {
            return Self(vec![path.into()]);
        }
        // A fragment does not belong in a request, but most servers drop one. C ends text at a NUL.
        let nul = memchr::memmem::find(path, b"%00");
        let end = memchr::memchr(b'#', path).into_iter().chain(nul).min();
        let mut readings = Vec::new();
        for text in [path].into_iter().chain(end.map(|end| &path[..end])) {
            readings.push(percent_decode(text).into());
            readings.extend(Habits::all().map(|habits| habits.read(text).into()));
        }
        Self(readings)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|path| &**path)
    }
}

/// The URL's target with its query decoded, if that has an escape. `&` and `=` keep theirs.
pub(super) fn with_decoded_query(url: Url<'_>) -> Option<Vec<u8>> {
    let mut escapes =
        url.query().filter(|query| query.contains(&b'%'))?.split(|&byte| byte == b'%');
    let mut target = [url.path(), b"?", escapes.next()?].concat();
    for rest in escapes {
        let piece = [b"%", rest].concat();
        let is_separator = rest.starts_with(b"26")
            || rest.get(..2).is_some_and(|it| it.eq_ignore_ascii_case(b"3d"));
        if is_separator { target.extend(piece) } else { target.extend(percent_decode(&piece)) }
    }
    Some(target)
}

/// The points on which servers differ.
#[derive(Clone, Copy)]
struct Habits {
    /// As nginx does, so that `%2F` divides segments.
    decodes_first: bool,
    /// As Windows and the WHATWG's parser do.
    splits_at_backslash: bool,
    /// As Java's servers do with what follows `;` in a segment.
    drops_parameters: bool,
    /// As nginx does. Elsewhere `..` takes an empty segment away like any other.
    merges_slashes: bool,
}

impl Habits {
    fn all() -> impl Iterator<Item = Self> {
        (0..16).map(|bits| Self {
            decodes_first: bits & 1 > 0,
            splits_at_backslash: bits & 2 > 0,
            drops_parameters: bits & 4 > 0,
            merges_slashes: bits & 8 > 0,
        })
    }

    fn read(self, path: &[u8]) -> Vec<u8> {
        let path: Cow<'_, [u8]> =
            if self.decodes_first { percent_decode(path).into() } else { path.into() };
        let is_separator = |&byte: &u8| byte == b'/' || (self.splits_at_backslash && byte == b'\\');
        let mut kept = Vec::new();
        let mut needs_final_slash = true;
        for segment in path.split(is_separator).skip(1) {
            let end = memchr::memchr(b';', segment).filter(|_| self.drops_parameters);
            let segment = &segment[..end.unwrap_or(segment.len())];
            let segment = if self.decodes_first {
                segment.into()
            } else {
                Cow::from(percent_decode(segment))
            };
            needs_final_slash =
                matches!(&*segment, b"." | b"..") || (segment.is_empty() && self.merges_slashes);
            match &*segment {
                b".." => drop(kept.pop()),
                _ if needs_final_slash => {}
                _ => kept.push(segment),
            }
        }
        kept.extend(needs_final_slash.then(Cow::default));
        kept.iter().flat_map(|segment| [b"/", &**segment]).flatten().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn may_be(path: &str, plain: &str) -> bool {
        PathReadings::of(path.as_bytes()).iter().any(|it| it == plain.as_bytes())
    }

    #[test]
    fn every_disguise_of_a_path_is_seen_through() {
        let disguises = "/admin/x /%61dmin/x /admin%2Fx //admin///x /./admin/x /a/../admin/x \
            /a/%2e%2E/admin/x /../../admin/x /a/..;/admin/x /admin;v=1/x /admin\\x /a%5c..%5cadmin/x \
            /admin/x#y /admin/x%00.png /a#/../admin/x /a\\b/../admin/x /a%2fb/../admin/x /./admin//../x \
            /;%2fq/admin/x /admin;%2f..%2fq/x";
        disguises.split(' ').for_each(|path| assert!(may_be(path, "/admin/x"), "{path}"));
        assert!(may_be("/admin/x/..", "/admin/"));
        for other in ["/admin/x/", "/%2561dmin/x", "/a/admin/x", "/Admin/x", "/.admin/x"] {
            assert!(!may_be(other, "/admin/x"), "{other}");
        }
    }
}
