//! Identifies a visitor by their session cookie.

use std::fmt::{self, Display};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::AppendHeaders;

pub const COOKIE: &str = "session";
const MAX_SESSION_LEN: usize = 32;

pub struct Visitor {
    /// Only letters and digits are allowed, since the session becomes part of file names.
    session: String,
    is_new: bool,
}

impl Visitor {
    /// The fields that give a new visitor their cookie.
    pub fn set_cookie(&self) -> AppendHeaders<Option<(header::HeaderName, String)>> {
        let cookie = || format!("{COOKIE}={}; Path=/; HttpOnly; SameSite=Lax", self.session);
        AppendHeaders(self.is_new.then(|| (header::SET_COOKIE, cookie())))
    }
}

impl Display for Visitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.session)
    }
}

impl<State: Sync> FromRequestParts<State> for Visitor {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, _: &State) -> Result<Self, StatusCode> {
        let lines = request.headers.get_all(header::COOKIE).into_iter();
        let mut cookies = lines.filter_map(|line| line.to_str().ok()).flat_map(|it| it.split(';'));
        let session = cookies.find_map(|it| it.trim().strip_prefix(COOKIE)?.strip_prefix('='));
        let is_valid = |session: &&str| {
            (1..=MAX_SESSION_LEN).contains(&session.len())
                && session.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        if let Some(session) = session.filter(is_valid) {
            return Ok(Self { session: session.into(), is_new: false });
        }
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
        Ok(Self { session: format!("{:032x}", u128::from_le_bytes(random)), is_new: true })
    }
}
