//! What stays the same through all of one request's attempts, and the head that each is sent.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use lbl5::failover::Attempts;
use lbl5::http::{FORWARDED_PROTO_FIELD, FieldEdit, Framing, KEY_FIELD, RequestEdits, RequestHead};
use lbl5::url::{Key, Url};
use smallvec::SmallVec;

use super::Context;
use super::download::Interrupted;
use super::late::LateResponses;
use super::miss::Redirect;
use super::part::Part;
use super::plan::{Origin, Plan};
use super::restate::{with, without};
use crate::config::Mode;
use crate::farm::Wanted;
use crate::generation::Generation;
use crate::io::{Buffer, Transport};

/// A client's own `L5-Key` would let it store a page under any URL.
const WITHOUT_KEY: FieldEdit<'_> = without(KEY_FIELD);

/// A request that is being forwarded.
pub(super) struct Request<'a, S> {
    pub context: Context<'a>,
    pub received: Instant,
    pub head: &'a RequestHead<'a>,
    pub plan: &'a Plan<'a>,
    pub attempts: RefCell<Attempts>,
    pub late: LateResponses<S>,
    /// Set if the request is one of a download's fetches, and not a client's own.
    pub part: Option<&'a Part>,
    pub follow_up: Cell<Option<Box<FollowUp>>>,
}

/// What is still to be done for the client when forwarding has ended.
pub(super) enum FollowUp {
    Resume(Interrupted),
    /// The client has been sent nothing.
    Redirect(Redirect),
}

impl<'a, S: Transport> Request<'a, S> {
    pub fn new(
        context: Context<'a>,
        received: Instant,
        head: &'a RequestHead<'a>,
        plan: &'a Plan<'a>,
    ) -> Self {
        let attempts = Attempts::new(context.listener.excluded).into();
        Self {
            context,
            received,
            head,
            plan,
            attempts,
            late: LateResponses::new(),
            part: None,
            follow_up: None.into(),
        }
    }

    /// The head to send to the cache at this position, or else to the origin.
    pub fn head_for(&self, cache: Option<usize>) -> Buffer {
        let Context { generation, listener, client, .. } = self.context;
        let Generation { config, via, anonymous_via, .. } = &**generation;
        let url = self.plan.url;
        let mut edits = RequestEdits::default();
        edits.forwarded_for = listener.forwarded_for.then_some(&client.ip_text);
        edits.max_forwards = self.plan.max_forwards;
        edits.was_http2 = client.is_http2();
        edits.fields = &[WITHOUT_KEY];
        match cache {
            Some(index) => {
                edits.url = Some(url);
                edits.absolute_form = config.caches[index].takes_absolute_form(url);
                // A cache always gets Via, so that its own fetch is known if it comes back here.
                edits.via = Some(if listener.forwarded_for { via } else { anonymous_via });
            }
            None => {
                edits.url = self.plan.rewrite_for_origin.then_some(url);
                if let Origin::Pool(pool) = self.plan.origin
                    && let Some(host) = &pool.settings.origin_host
                {
                    edits.url = Some(url.at(host.authority()));
                }
                edits.via = listener.via.then_some(via);
                edits.keep_proxy_credentials = client.intercepted.is_some();
            }
        }
        let mut out = Buffer::default();
        if config.sends_keys || self.plan.edits.is_some() || self.part.is_some() {
            self.forward_with_fields(edits, cache, &mut out);
        } else {
            self.head.forward(&edits, out.tail());
        }
        out
    }

    /// What to add to the URL, and the value of `Range`, for a request that is for a part or a slice.
    fn slice_form(&self, cache: Option<usize>) -> (String, Option<String>) {
        let Generation { config, farm, .. } = &**self.context.generation;
        let Some(part) = self.part else {
            let slice = self.plan.keyed.as_ref().and_then(|it| it.slice);
            return (String::new(), slice.map(|(slicing, index)| slicing.suffix(index)));
        };
        let takes_url = |&index: &usize| {
            config.has_parent
                && !config.caches[index].slices_itself
                && !farm.cache(index).is_asked_by_range(Instant::now())
        };
        let by_url = cache.filter(takes_url).and_then(|index| part.ask_by_url(index));
        by_url.unwrap_or_else(|| (String::new(), Some(part.range_of_file())))
    }

    /// Adds the key, the scheme, a range and the rules' edits, as far as the request has them.
    #[inline(never)]
    fn forward_with_fields(&self, edits: RequestEdits<'_>, cache: Option<usize>, out: &mut Buffer) {
        let Context { generation, listener, .. } = self.context;
        let sends_keys = generation.config.sends_keys;
        let is_for_cache = cache.is_some();
        let url = self.plan.url;
        let (suffix, range) = self.slice_form(cache);
        let mut key = Buffer::default();
        if sends_keys && is_for_cache {
            self.plan.key_url().write_to(key.tail());
            key.tail().extend(suffix.bytes());
        }
        let mut fields = SmallVec::<[FieldEdit<'_>; 8]>::new();
        fields.push(FieldEdit { value: Some(&*key).filter(|it| !it.is_empty()), ..WITHOUT_KEY });
        fields.extend(range.as_deref().map(|range| with("Range", range)));
        match &self.plan.keyed {
            Some(keyed) if keyed.slice.is_some() => {
                fields.extend(["If-Range", "Accept-Encoding"].map(without))
            }
            Some(keyed) if keyed.rule.ttl.is_some() && is_for_cache => {
                fields.extend(["Cache-Control", "Pragma"].map(without));
            }
            _ => {}
        }
        // A forward proxy's origins are strangers, who are sent what the client sent.
        let is_own_origin = matches!(listener.mode, Mode::Reverse { .. } | Mode::Parent { .. });
        if sends_keys && (is_for_cache || is_own_origin) {
            let scheme = url.scheme().as_str().as_bytes();
            fields.push(FieldEdit { name: FORWARDED_PROTO_FIELD, value: Some(scheme) });
        }
        fields.extend(self.plan.edits.iter().flat_map(|edits| edits.request.iter()));
        let mut target = Vec::new();
        let mut edits = edits;
        if !suffix.is_empty() {
            url.write_origin_form(&mut target);
            target.extend(suffix.bytes());
            edits.url = Some(Url::new(url.authority(), &target));
        }
        edits.fields = &fields;
        self.head.forward(&edits, out.tail());
    }

    #[inline]
    pub fn wanted(&self, key: Key) -> Wanted<'_> {
        match self.part {
            Some(Part { slice: Some((_, slice)), .. }) => {
                Wanted::Slice(slice, self.context.listener)
            }
            None if self.head.fields.get("range").is_none() => Wanted::Object(key),
            _ => Wanted::Range(key),
        }
    }

    /// Whether the request may be sent again after a server has had it. No body is kept once sent.
    pub fn is_repeatable(&self) -> bool {
        self.head.is_idempotent() && self.head.framing == Framing::NONE
    }

    /// Whether the credentials may sign in the connection, and not just the request.
    pub fn signs_in_connection(&self) -> bool {
        let fields = &self.head.fields;
        // Proxy credentials are passed on only if they were meant for a proxy beyond the switch.
        let is_intercepted = self.context.client.intercepted.is_some();
        let for_proxy = fields.values("proxy-authorization").filter(|_| is_intercepted);
        fields.values("authorization").chain(for_proxy).any(lbl5::http::signs_in_connection)
    }
}
