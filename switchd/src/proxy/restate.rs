//! A response's head, written again with another status.

use lbl5::http::{FieldEdit, HeadLimits, Persistence, ResponseEdits, ResponseHead, Version};

pub(super) struct RestatedHead(Vec<u8>);

impl RestatedHead {
    /// `status` is the code and the reason phrase. With none, the response keeps its own.
    pub fn new(
        response: &ResponseHead<'_>,
        status: Option<&str>,
        fields: &[FieldEdit<'_>],
    ) -> Self {
        let mut edits = ResponseEdits::new(Version::Http11, Persistence::KeepAlive);
        edits.fields = fields;
        let mut text = Vec::new();
        response.forward(&edits, &mut text);
        if let Some((status, end)) = status.zip(text.iter().position(|&byte| byte == b'\r')) {
            text.splice(..end, format!("HTTP/1.1 {status}").into_bytes());
        }
        Self(text)
    }

    pub fn parse(&self, method: &str) -> Option<ResponseHead<'_>> {
        ResponseHead::parse(&self.0, method, limits_for(&self.0)).ok()?
    }
}

/// Limits that a head which the switch has written itself is within.
pub(super) fn limits_for(head: &[u8]) -> HeadLimits {
    HeadLimits { bytes: head.len(), fields: head.iter().filter(|&&byte| byte == b'\n').count() }
}

pub(super) const fn without(name: &str) -> FieldEdit<'_> {
    FieldEdit { name, value: None }
}

pub(super) fn with<'a>(name: &'a str, value: &'a str) -> FieldEdit<'a> {
    FieldEdit { name, value: Some(value.as_bytes()) }
}
