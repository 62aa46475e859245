use super::*;

const KEY: Key = Key { slot: 300, generation: 2 };
const MONITOR: MonitorId = MonitorId(*b"monitor!");

fn needs() -> Needs {
    Needs { monitor: MONITOR, keys: vec![KEY], ticket: Ticket(*b"sixteen bytes..!") }
}

/// The order of variants and fields is the protocol. Another release must read these bytes.
#[test]
fn version_1_is_written_as_ever() {
    let layout = [
        Instruction::Begin { page_len: 5, needs: needs() },
        Instruction::Text("a".into()),
        Instruction::Set(KEY, "b".into()),
        Instruction::Get(0),
        Instruction::Recovered,
    ];
    let expected = b"\x1e\0\0\0\0\x05monitor!\x01\xac\x02\x02sixteen bytes..!\
        \x03\0\0\0\x01\x01a\x06\0\0\0\x02\xac\x02\x02\x01b\x02\0\0\0\x03\0\x01\0\0\0\x04";
    assert_eq!(Instruction::write_all(layout).unwrap(), &expected[..]);

    let recovery = Some(Recovery { needs: needs(), missing: vec![0] });
    let offer = Offer { holder: HolderId([0; 16]), lacks: vec![(MONITOR, KEY)], recovery };
    assert_eq!(
        offer.write().unwrap(),
        "1 AAAAAAAAAAAAAAAAAAAAAAFtb25pdG9yIawCAgFtb25pdG9yIQGsAgJzaXh0ZWVuIGJ5dGVzLi4hAQA"
    );
    assert_eq!(Offer::read(&offer.write().unwrap()), Some(offer));
}

#[test]
fn text_that_looks_like_an_instruction_stays_text_however_it_arrives() {
    let forged = Instruction::write_all([Instruction::Get(0)]).unwrap();
    let layout = [Instruction::Text(forged.clone()), Instruction::Set(KEY, forged)];
    let mut reader = Reader::default();
    let mut read = Vec::new();
    for byte in Instruction::write_all(layout.clone()).unwrap() {
        reader.push(&[byte]);
        read.extend(reader.next_instruction().unwrap());
    }
    assert_eq!(read, layout);
}

#[test]
fn what_is_too_long_or_unknown_is_an_error() {
    for bytes in [&b"<html>"[..], b"\x01\0\0\0\x09", b"\0\0\0\0"] {
        let mut reader = Reader::default();
        reader.push(bytes);
        assert_eq!(reader.next_instruction(), Err(Malformed));
    }
}
