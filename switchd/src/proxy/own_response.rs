//! The responses that the switch makes by itself. Each front writes them in its own protocol.

use lbl5::http::FieldEdit;

use crate::outcome::Refusal;

#[derive(Clone)]
pub struct OwnResponse {
    /// The code and the reason phrase.
    pub status: &'static str,
    /// All but `Content-Length`.
    pub fields: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
    /// The request was in order, so its connection may be used again.
    pub keeps_connection: bool,
}

impl OwnResponse {
    pub fn new(status: &'static str, media_type: &str, body: Vec<u8>) -> Self {
        Self { status, fields: Vec::new(), body, keeps_connection: false }
            .with("Content-Type", media_type)
            .with("Cache-Control", "no-store")
    }

    pub fn text(status: &'static str, text: String) -> Self {
        Self::new(status, "text/plain", text.into())
    }

    pub fn with(mut self, name: &str, value: impl Into<Vec<u8>>) -> Self {
        self.fields.push((name.into(), value.into()));
        self
    }

    pub fn edit(&mut self, edit: FieldEdit<'_>) {
        self.fields.retain(|(name, _)| !edit.covers(name));
        self.fields.extend(edit.value.map(|value| (edit.name.into(), value.into())));
    }

    pub fn code(&self) -> u16 {
        self.status.get(..3).and_then(|code| code.parse().ok()).unwrap_or_default()
    }
}

impl From<Refusal> for OwnResponse {
    fn from(refusal: Refusal) -> Self {
        let (status, text) = refusal.status_and_text();
        Self::text(status, format!("lbl5: {text}\n"))
    }
}
