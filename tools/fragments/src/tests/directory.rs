use std::collections::HashMap;
use std::time::Instant;

use bytes::Bytes;

use super::*;
use crate::block::Tag;
use crate::directory::Directory;

const ROOM: usize = 10_000;

#[test]
fn slots_are_used_again_but_no_key_ever_means_two_texts() {
    let mut directory = Directory::default();
    let mut random = fastrand::Rng::with_seed(1);
    let mut now = Instant::now();
    let mut texts = HashMap::new();
    let mut valid = HashMap::new();
    for step in 0..20_000 {
        let number = random.u8(..24);
        let block = Block::new("b", HOUR).with(number).depends_on(number % 3);
        match random.u8(..20) {
            0 => {
                directory.invalidate(Tag::dependency(number % 3));
                valid.retain(|other: &u8, _| other % 3 != number % 3);
            }
            1 => now += HOUR / 4,
            _ => match directory.find(now, block.id_on(b"")) {
                Some(found) => {
                    assert!(valid[&number] == found.key && now < found.expires);
                    assert_eq!(found.text, texts[&found.key]);
                }
                None => {
                    let text = Bytes::from(step.to_string());
                    let since = directory.history().now();
                    let name = (block.id_on(b""), block.tags().collect());
                    let key =
                        directory.insert(name, (text.clone(), now + HOUR), since, ROOM).unwrap();
                    assert!(texts.insert(key, text).is_none() && key.slot < 12);
                    let old = valid.insert(number, key);
                    assert_eq!(old.and_then(|old| directory.text(old)), None);
                }
            },
        }
        assert!(directory.bytes() <= ROOM);
    }
    assert!((5000..15_000).contains(&texts.len()), "{}", texts.len());
    directory.invalidate(Tag::EVERYTHING);
    assert_eq!(directory.bytes(), 0);
}

#[test]
fn tags_are_worked_out_as_ever() {
    let tags = [
        Tag::name("a"),
        Tag::dependency("a"),
        Tag::visitor(b"a"),
        Block::new("a", HOUR).with(1).own_tag(),
    ];
    assert_eq!(
        format!("{:x?}", tags.map(|tag| tag.0)),
        "[c91948da8ceda1b8, 73d6a07fbcd01504, e9e98fbafd8137bc, e01c4434c08c21b5]"
    );
}
