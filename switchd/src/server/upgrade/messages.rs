//! The text of the messages that two processes of one switch exchange, and what each makes the
//! receiver do. Every release must agree on the words.

use std::time::{Duration, Instant};

use lbl5::url::Url;

use crate::generation::{Generation, UpgradeMessage, UpgradePeer};

/// The messages that bring another process up to date.
pub fn current_state(generation: &Generation) -> impl Iterator<Item = UpgradeMessage> + use<> {
    let drained = generation.farm.drained_names().into_iter().map(UpgradeMessage::Drained);
    let closed = generation.purges.closed_slots(Instant::now()).into_iter();
    let written = generation.purges.written_urls().into_iter().map(UpgradeMessage::Written);
    drained.chain(closed.map(|(slot, time)| UpgradeMessage::Closed(slot, time))).chain(written)
}

/// `None` for any other word, such as one from a later release.
pub fn parse(word: &str, text: &str) -> Option<UpgradeMessage> {
    Some(match word {
        "written" => UpgradeMessage::Written(text.as_bytes().into()),
        "drained" => UpgradeMessage::Drained(text.into()),
        "undrained" => UpgradeMessage::Undrained(text.into()),
        "closed" => {
            let (slot, seconds) = text.split_once(' ')?;
            let time = Duration::from_secs(seconds.parse::<u32>().ok()?.into());
            UpgradeMessage::Closed(slot.parse().ok()?, time)
        }
        _ => return None,
    })
}

pub fn word_and_text(message: &UpgradeMessage) -> (&'static str, String) {
    match message {
        UpgradeMessage::Written(url) => ("written", String::from_utf8_lossy(url).into_owned()),
        UpgradeMessage::Closed(slot, time) => ("closed", format!("{slot} {}", time.as_secs())),
        UpgradeMessage::Drained(name) => ("drained", name.clone()),
        UpgradeMessage::Undrained(name) => ("undrained", name.clone()),
    }
}

pub fn apply(message: UpgradeMessage, generation: &Generation, from: UpgradePeer) {
    let Generation { farm, config, purges, upgrade_feed, .. } = generation;
    let now = Instant::now();
    match &message {
        UpgradeMessage::Written(url) => {
            if let Some(url) = Url::parse_any_scheme(url) {
                generation.invalidate_locally(now, url);
            }
        }
        UpgradeMessage::Closed(slot, time) => purges.close_slot(*slot, now + *time),
        // These fail if this process's config lacks the cache, which is no error.
        UpgradeMessage::Drained(name) => drop(farm.set_drained(config, name, true)),
        UpgradeMessage::Undrained(name) => drop(farm.set_drained(config, name, false)),
    }
    upgrade_feed.pass_on(message, from);
}
