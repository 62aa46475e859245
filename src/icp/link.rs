//! The envelope around every extended message: epochs, a sequence number and the HMAC.

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::message::{Message, take};
use super::{MAX_DATAGRAM, Packet, Rejection};

const EXTENSION_VERSION: u8 = 1;
const FLAG_SIGNED: u8 = 1;
const MAC_LEN: usize = 16;
const MIN_KEY_LEN: usize = 16;

/// The secret that switches and reporters share.
#[derive(Clone)]
pub struct SharedKey(Hmac<Sha256>);

/// The error for a shared key that is too short to be safe.
#[derive(Debug, thiserror::Error)]
#[error(
    "a key needs at least {MIN_KEY_LEN} bytes; make one with: head -c 32 /dev/urandom | base64"
)]
#[non_exhaustive]
pub struct KeyError;

impl SharedKey {
    /// Reads the shared key from a key file. A byte-order mark and surrounding white space are
    /// ignored, so that an editor cannot make two copies differ.
    pub fn from_file_contents(contents: &[u8]) -> Result<Self, KeyError> {
        let secret = contents.strip_prefix("\u{feff}".as_bytes()).unwrap_or(contents).trim_ascii();
        let mac = Hmac::new_from_slice(secret).ok().filter(|_| secret.len() >= MIN_KEY_LEN);
        mac.map(Self).ok_or(KeyError)
    }

    /// Derives a key for a purpose other than ICP. The derived key does not reveal the shared key.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        // No ICP datagram begins with a zero byte, so no signature can reveal a derived key.
        self.mac(&[0]).chain_update(purpose).finalize().into_bytes().into()
    }

    fn mac(&self, signed: &[u8]) -> Hmac<Sha256> {
        self.0.clone().chain_update(signed)
    }
}

impl PartialEq for SharedKey {
    fn eq(&self, other: &Self) -> bool {
        self.mac(&[]).finalize() == other.mac(&[]).finalize()
    }
}

impl std::fmt::Debug for SharedKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SharedKey(..)")
    }
}

/// Identifies one run of one end of a link. Epochs are random, so they need no clock or disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Epoch(u64);

impl Epoch {
    pub const UNKNOWN: Self = Self(0);

    pub fn from_seed(seed: u64) -> Self {
        Self(seed.max(1))
    }

    pub fn next(self) -> Self {
        Self::from_seed(self.0.wrapping_add(1))
    }
}

impl std::fmt::Display for Epoch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Envelope<'a> {
    pub from: Epoch,
    pub to: Epoch,
    pub sequence: u64,
    pub message: Message<'a>,
}

/// Seals and opens the envelopes of one link.
#[derive(Debug)]
pub(super) struct Link {
    key: Option<SharedKey>,
    sent: u64,
}

impl Link {
    pub fn new(key: Option<SharedKey>) -> Self {
        Self { key, sent: 0 }
    }

    pub fn seal(&mut self, from: Epoch, to: Epoch, message: Message<'_>) -> Option<Vec<u8>> {
        self.sent += 1;
        let mut payload = Vec::with_capacity(MAX_DATAGRAM);
        payload.extend([EXTENSION_VERSION, if self.key.is_some() { FLAG_SIGNED } else { 0 }]);
        payload.extend([from.0, to.0, self.sent].iter().flat_map(|word| word.to_be_bytes()));
        let (opcode, request_number) = message.write(&mut payload);
        if self.key.is_some() {
            payload.extend([0; MAC_LEN]);
        }
        let mut datagram = Packet { opcode, request_number, payload: &payload }.encode()?;
        if let Some(key) = &self.key {
            let (signed, mac) = datagram.split_last_chunk_mut::<MAC_LEN>()?;
            mac.copy_from_slice(&key.mac(signed).finalize().into_bytes()[..MAC_LEN]);
        }
        Some(datagram)
    }

    pub fn open<'a>(&self, datagram: &'a [u8]) -> Result<Envelope<'a>, Rejection> {
        match (unseal(datagram, self.key.as_ref())?, &self.key) {
            ((packet, Signature::Good), _) | ((packet, Signature::Absent), None) => {
                Envelope::read(packet)
            }
            _ => Err(Rejection::Forged),
        }
    }

    /// Reads an envelope whatever its signature.
    pub fn inspect<'a>(
        datagram: &'a [u8],
        key: Option<&SharedKey>,
    ) -> Result<(Envelope<'a>, Signature), Rejection> {
        let (packet, signature) = unseal(datagram, key)?;
        Ok((Envelope::read(packet)?, signature))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Signature {
    Absent,
    /// There is no shared key to check the signature with.
    Unchecked,
    Good,
    Bad,
}

/// Returns the packet, with its payload cut to the bytes between the flags and the HMAC.
fn unseal<'a>(
    datagram: &'a [u8],
    key: Option<&SharedKey>,
) -> Result<(Packet<'a>, Signature), Rejection> {
    let mut packet = Packet::parse(datagram)?;
    let [version, flags] = take(&mut packet.payload)?;
    if version != EXTENSION_VERSION || !packet.opcode.is_extended() {
        return Err(Rejection::Unsupported);
    }
    if flags & FLAG_SIGNED == 0 {
        return Ok((packet, Signature::Absent));
    }
    let (payload, mac) =
        packet.payload.split_last_chunk::<MAC_LEN>().ok_or(Rejection::Malformed)?;
    let signed = &datagram[..datagram.len() - MAC_LEN];
    let signature = match key.map(|key| key.mac(signed).verify_truncated_left(mac)) {
        None => Signature::Unchecked,
        Some(Ok(())) => Signature::Good,
        Some(Err(_)) => Signature::Bad,
    };
    Ok((Packet { payload, ..packet }, signature))
}

impl<'a> Envelope<'a> {
    fn read(Packet { opcode, request_number, mut payload }: Packet<'a>) -> Result<Self, Rejection> {
        let mut word = || take(&mut payload).map(u64::from_be_bytes);
        let from = Epoch(word()?);
        let to = Epoch(word()?);
        let sequence = word()?;
        Ok(Envelope {
            from,
            to,
            sequence,
            message: Message::read(opcode, request_number, payload)?,
        })
    }
}

/// Admits each sequence number once, in any order within the last 128.
#[derive(Debug)]
pub(super) struct ReplayWindow {
    highest: u64,
    /// Bit `n` stands for `highest - n`.
    seen: u128,
}

impl ReplayWindow {
    /// A window that refuses `sequence` and everything before it.
    pub fn after(sequence: u64) -> Self {
        Self { highest: sequence, seen: u128::MAX }
    }

    pub fn admit(&mut self, sequence: u64) -> Result<(), Rejection> {
        let shift = |bits: u128, by: u64| bits.unbounded_shl(by.try_into().unwrap_or(u32::MAX));
        if sequence > self.highest {
            self.seen = shift(self.seen, sequence - self.highest);
            self.highest = sequence;
        }
        let bit = shift(1, self.highest - sequence);
        if bit & !self.seen == 0 {
            return Err(Rejection::Replayed);
        }
        self.seen |= bit;
        Ok(())
    }
}
