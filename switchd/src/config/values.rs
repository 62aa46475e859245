//! The kinds of value in a config, each with a message that shows how to write it.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error, IntoDeserializer, SeqAccess, Visitor};

/// Text, or a number taken as text, so that the remedy comes from the value's own parser.
struct Scalar(String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => Ok(Self(text)),
            toml::Value::Integer(number) => Ok(Self(number.to_string())),
            toml::Value::Float(number) => Ok(Self(number.to_string())),
            other => Err(Error::custom(format!(
                "expected one value in quotes, not a {}",
                other.type_str()
            ))),
        }
    }
}

/// A value that its own [`FromStr`] reads.
#[derive(Clone, Debug)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Scalar::deserialize(deserializer)?.0.parse().map(Self).map_err(Error::custom)
    }
}

/// One of an enum's names.
#[derive(Clone, Copy, Debug)]
pub struct Named<T>(pub T);

impl<'de, T: FromStr + strum::VariantNames> Deserialize<'de> for Named<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        text.parse().map(Self).map_err(|_| Error::unknown_variant(&text, T::VARIANTS))
    }
}

/// A list, or its one item alone.
#[derive(Clone, Debug)]
pub struct List<T>(pub Vec<T>);

impl<T> List<Parsed<T>> {
    pub fn into_values(self) -> Vec<T> {
        self.0.into_iter().map(|item| item.0).collect()
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OneOrMany<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("text in quotes, or a list of it in square brackets")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(text.into_deserializer())?])
            }

            fn visit_i64<E: Error>(self, number: i64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
                std::iter::from_fn(|| items.next_element().transpose()).collect()
            }
        }

        deserializer.deserialize_any(OneOrMany(PhantomData)).map(Self)
    }
}

/// A whole number within bounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Count<const MIN: usize, const MAX: usize>(pub usize);

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Count<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        let count = text.parse().ok().filter(|count| (MIN..=MAX).contains(count));
        let error = || {
            Error::custom(format!("{text} will not do; write a whole number from {MIN} to {MAX}"))
        };
        count.map(Self).ok_or_else(error)
    }
}

/// A part of a whole, written as 0.1 or "10%".
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share(pub f64);

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        let (number, whole) =
            text.strip_suffix('%').map_or((text.as_str(), 1.0), |percent| (percent, 100.0));
        let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
        let error =
            || Error::custom(format!("{text} will not do; write a share from \"0%\" to \"100%\""));
        share.filter(|share| (0.0..=1.0).contains(share)).map(Self).ok_or_else(error)
    }
}

/// Reads a time such as "250ms". The upper bound keeps every deadline far from overflow.
pub fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let Scalar(text) = Scalar::deserialize(deserializer)?;
    let bounds = Duration::from_millis(1)..=Duration::from_secs(30 * 24 * 3600);
    humantime::parse_duration(&text).ok().filter(|time| bounds.contains(time)).ok_or_else(|| {
        Error::custom(format!(
            "{text:?} will not do; write a time from \"1ms\" to \"30d\", with its unit"
        ))
    })
}

/// Reads a size such as "64 KiB".
pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    let Scalar(text) = Scalar::deserialize(deserializer)?;
    let bytes = text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    bytes.filter(|bytes| (1 << 10..=1 << 30).contains(bytes)).map(|bytes| bytes as u32).ok_or_else(
        || Error::custom(format!("{text:?} will not do; write a size from \"1 KiB\" to \"1 GiB\"")),
    )
}
