//! The ways in which an origin may read a path. A rule that guards a path must know them all.

use std::borrow::Cow;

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
        let cut =
            |text: &[u8], end: u8| text.split(|&it| it == end).next().unwrap_or_default().to_vec();
        let whole: Vec<u8> = percent_decode(path).collect();
        let short = cut(&percent_decode(&cut(path, b'#')).collect::<Vec<_>>(), 0);
        let mut readings = Vec::new();
        for decoded in [whole, short] {
            // Windows takes `\` for `/`, and Java's servers drop what follows `;` in a segment.
            for separators in [&b"/"[..], b"/\\"] {
                let segments = || decoded.split(|byte| separators.contains(byte));
                let without_parameters =
                    segments().flat_map(|it| it.split(|&it| it == b';').take(1));
                readings
                    .extend([normalised(segments()).into(), normalised(without_parameters).into()]);
            }
            readings.push(decoded.into());
        }
        Self(readings)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|path| &**path)
    }
}

/// Joins the segments, with none that is empty, `.` or `..`. A final slash stays.
fn normalised<'a>(segments: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut kept = Vec::new();
    let mut is_folder = true;
    for segment in segments {
        is_folder = matches!(segment, b"" | b"." | b"..");
        match segment {
            b".." => drop(kept.pop()),
            _ if is_folder => {}
            _ => kept.push(segment),
        }
    }
    kept.extend(is_folder.then_some(&b""[..]));
    kept.into_iter().flat_map(|segment| [b"/", segment]).flatten().copied().collect()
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
            /admin/x#y /admin/x%00.png /a#/../admin/x /a\\b/../admin/x";
        disguises.split(' ').for_each(|path| assert!(may_be(path, "/admin/x"), "{path}"));
        assert!(may_be("/admin/x/..", "/admin/"));
        for other in ["/admin/x/", "/%2561dmin/x", "/a/admin/x", "/Admin/x", "/.admin/x"] {
            assert!(!may_be(other, "/admin/x"), "{other}");
        }
    }
}
