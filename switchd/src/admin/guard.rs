//! Who may change the switch.

use super::{Reply, Request};

pub(super) fn may_change(
    Request { head, peer, generation, .. }: &Request<'_>,
) -> Result<(), Reply> {
    // A browser sends Origin with every method that changes anything, and no page can stop that.
    if head.fields.get("origin").is_some() {
        return Err(Reply::text("403 Forbidden", "a web page may not change the switch; use `l5`"));
    }
    // Behind a proxy on this host, the whole world comes from loopback.
    if peer.is_loopback() && !head.came_through_a_proxy() {
        return Ok(());
    }
    let Some(token) = &generation.config.admin_token else {
        return Err(Reply::text(
            "403 Forbidden",
            "a change from another host needs a token; set `token_file` under [admin]",
        ));
    };
    let credentials =
        head.fields.get("authorization").and_then(|value| value.split_at_checked("Bearer ".len()));
    if credentials.is_some_and(|(scheme, offered)| {
        scheme.eq_ignore_ascii_case(b"Bearer ") && token.is(offered)
    }) {
        return Ok(());
    }
    let refusal = Reply::text(
        "401 Unauthorized",
        "the token is missing or wrong; give the switch's `token_file` as --token-file",
    );
    Err(Reply { fields: "WWW-Authenticate: Bearer\r\n".into(), ..refusal })
}
