//! A page as SET and GET instructions, for a cache that has offered to assemble it.

use std::collections::HashSet;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, HeaderMap, HeaderValue};
use l5_fragment_protocol::{
    CODING, Instruction, Key, MAX_FRAGMENT, MAX_NEEDED_BYTES, MAX_NEEDS, Needs, Offer, Recovery,
    Ticket,
};
use subtle::ConstantTimeEq;

use crate::monitor::MonitorState;
use crate::page::Built;

/// Notes which fragments the cache lacks. If the cache asks for fragments that are all still valid,
/// returns them as the response.
pub fn take_offer(shared: &MonitorState, offer: &Offer) -> Option<Response> {
    let mut directory = shared.directory.lock();
    for (_, key) in offer.lacks.iter().filter(|(monitor, _)| *monitor == shared.id) {
        directory.remove_holder(offer.holder, *key);
    }
    let Recovery { needs, missing } = offer.recovery.as_ref()?;
    bool::from(ticket(shared, &needs.keys).0.ct_eq(&needs.ticket.0)).then_some(())?;
    let missing: HashSet<_> = missing.iter().collect();
    let set = |&place: &u8| {
        let key = *needs.keys.get(usize::from(place))?;
        directory.add_holder(offer.holder, key)?;
        Some(Instruction::Set(key, directory.text(key)?))
    };
    let sets: Vec<_> = missing.into_iter().map(set).collect::<Option<_>>()?;
    drop(directory);
    shared.counters.recoveries.add();
    let body = Instruction::write_all([Instruction::Recovered].into_iter().chain(sets)).ok()?;
    let fields =
        [(CONTENT_ENCODING, CODING), (CACHE_CONTROL, HeaderValue::from_static("no-store"))];
    Some((fields, body).into_response())
}

/// Turns a personal page with fragments into a layout. Any other response is unchanged.
pub fn lay_out(shared: &MonitorState, offer: &Offer, mut response: Response) -> Response {
    let built = response.extensions_mut().remove::<Built>();
    let has_body = !matches!(response.status().as_u16(), 100..200 | 204 | 304);
    let suits = |built: &Built| {
        has_body
            && !built.outline.fragments.is_empty()
            && !response.headers().contains_key(CONTENT_ENCODING)
            && is_personal(response.headers())
    };
    let layout = built.filter(suits).map(|built| instructions(shared, offer, &built));
    if let Some(Ok(layout)) = layout.map(Instruction::write_all) {
        response.headers_mut().insert(CONTENT_ENCODING, CODING);
        response.headers_mut().remove(CONTENT_LENGTH);
        *response.body_mut() = Body::from(layout);
    }
    response
}

/// A page that a cache may store is better sent whole, and no cache must store a layout.
fn is_personal(response: &HeaderMap) -> bool {
    let lines = response.get_all(CACHE_CONTROL).into_iter().filter_map(|line| line.to_str().ok());
    let mut directives = lines.flat_map(|line| line.split(',')).map(str::trim);
    directives.any(|it| it.eq_ignore_ascii_case("private") || it.eq_ignore_ascii_case("no-store"))
}

fn instructions(
    shared: &MonitorState,
    offer: &Offer,
    Built { text, outline }: &Built,
) -> Vec<Instruction> {
    // A recovery that could not be met gets no GETs, so that it cannot lead to another recovery.
    let mut room = if offer.recovery.is_none() { MAX_NEEDED_BYTES } else { 0 };
    let mut keys = Vec::new();
    let mut set = HashSet::new();
    let mut body = Vec::new();
    let mut done = 0;
    let mut directory = shared.directory.lock();
    for (range, key) in &outline.fragments {
        let may_get = !set.contains(key) && keys.len() < MAX_NEEDS && range.len() < room;
        let instruction = match directory.add_holder(offer.holder, *key) {
            Some(true) if may_get => {
                shared.counters.gets.add();
                room -= range.len();
                keys.push(*key);
                Instruction::Get((keys.len() - 1) as u8)
            }
            Some(_) => {
                shared.counters.sets.add();
                set.insert(*key);
                Instruction::Set(*key, text.slice(range.clone()))
            }
            None => continue,
        };
        body.extend(as_text(text.slice(done..range.start)).chain([instruction]));
        done = range.end;
    }
    drop(directory);
    let needs = Needs { monitor: shared.id, ticket: ticket(shared, &keys), keys };
    let begin = Instruction::Begin { page_len: text.len() as u64, needs };
    [begin].into_iter().chain(body).chain(as_text(text.slice(done..))).collect()
}

fn as_text(mut text: Bytes) -> impl Iterator<Item = Instruction> {
    let next = move || (!text.is_empty()).then(|| text.split_to(text.len().min(MAX_FRAGMENT)));
    std::iter::from_fn(next).map(Instruction::Text)
}

fn ticket(shared: &MonitorState, keys: &[Key]) -> Ticket {
    let mut hasher = blake3::Hasher::new_keyed(&shared.secret);
    for key in keys {
        hasher.update(&key.slot.to_le_bytes()).update(&key.generation.to_le_bytes());
    }
    let hash = hasher.finalize();
    Ticket(std::array::from_fn(|index| hash.as_bytes()[index]))
}
