//! Where each slice of a file would be asked for.

use std::time::Instant;

use bytesize::ByteSize;
use lbl5::route::{Reason, Slice};
use lbl5::transfer::Slicing;
use lbl5::url::Url;

use crate::api::{Explanation, SliceShare};
use crate::config::Listener;
use crate::farm::Wanted;
use crate::generation::Generation;
use crate::proxy::Route;
use crate::telemetry::Side;

/// How many slices are looked up, if the file's length is not known and at most.
const SLICES_IF_UNKNOWN: u64 = 16;
const MOST_SLICES: u64 = 1 << 15;

const NUMBERS_LISTED: usize = 8;

pub(super) fn explain_slices(
    Generation { config, farm, .. }: &Generation,
    listener: &Listener,
    file: Url<'_>,
    route: &Route,
    slicing: Slicing,
    explanation: &mut Explanation,
) {
    let now = Instant::now();
    let excluded = route.attempts(listener).excluded();
    let len = farm.size_of(route.own_key);
    let count = len.map_or(SLICES_IF_UNKNOWN, |len| slicing.count(len).min(MOST_SLICES));
    let shares = &mut explanation.slices;
    for index in 0..count {
        let slice = Slice { file: route.own_key, key: slicing.key(file, index), index };
        let choice = farm.choose(now, Wanted::Slice(&slice, listener), &excluded);
        let cache = choice.map(|it| &config.caches[it.index].name);
        if index == 0 {
            let reason = choice.map_or(route.origin_reason(), |it| it.reason);
            explanation.route = <&str>::from(Side::of(reason)).into();
            explanation.reason = <&str>::from(reason).into();
            explanation.cache = cache.cloned();
        }
        let position =
            shares.iter().position(|it| it.cache.as_ref() == cache).unwrap_or_else(|| {
                shares.push(SliceShare {
                    cache: cache.cloned(),
                    slices: 0,
                    listed: 0,
                    placed: 0,
                    first: Vec::new(),
                });
                shares.len() - 1
            });
        let share = &mut shares[position];
        share.slices += 1;
        share.listed += u64::from(choice.is_some_and(|it| it.reason == Reason::Digest));
        share.placed += u64::from(choice.is_some_and(|it| it.reason == Reason::Placed));
        if share.first.len() < NUMBERS_LISTED {
            share.first.push(index);
        }
    }
    let extent = match len {
        Some(len) if slicing.count(len) == count => {
            format!("Its {} would be asked for as follows.", ByteSize(len))
        }
        Some(len) => format!("It has {}, and these are the first {count}.", ByteSize(len)),
        None => format!(
            "No slice of it has been seen yet, so these are the first {count}. If its origin sends none, it is fetched whole."
        ),
    };
    explanation.why = format!("It is joined from slices of {}. {extent}", ByteSize(slicing.size()));
}
