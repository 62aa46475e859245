//! The books, which never change. They are made up from their numbers.

use fastrand::Rng;
use l5_fragments::minijinja::{Value, context};

pub const BOOKS: u32 = 1000;
const BOOKS_IN_A_SERIES: u32 = 5;

const WORDS: &str = "amber autumn bridge cellar cinder clock compass copper crow distant ember \
    ferry fog garden harbour hollow island ivory lantern letter marsh meadow mirror north orchard \
    paper quiet raven river salt shadow silver sparrow stone summer thistle tide tower velvet winter";

#[derive(Clone, Copy)]
pub struct Book(pub u32);

impl Book {
    pub fn new(id: u32) -> Option<Self> {
        (id < BOOKS).then_some(Self(id))
    }

    pub fn series(self) -> u32 {
        self.0 / BOOKS_IN_A_SERIES
    }

    pub fn others_in_series(self) -> impl Iterator<Item = Self> {
        (0..BOOKS_IN_A_SERIES).map(move |place| Self(self.series() * BOOKS_IN_A_SERIES + place))
    }

    pub fn next(self) -> Self {
        Self((self.0 + 1) % BOOKS)
    }

    pub fn list_price(self) -> u32 {
        Rng::with_seed(self.0.into()).u32(5..30)
    }

    pub fn link(self) -> Value {
        context! { id => self.0, title => words("title", self.0, 18) }
    }
}

/// Filler of about `len` bytes.
pub fn words(topic: &str, number: u32, len: usize) -> String {
    let seed =
        topic.bytes().fold(u64::from(number), |seed, byte| seed.rotate_left(7) ^ u64::from(byte));
    let words = WORDS.split(' ').collect::<Vec<_>>();
    let mut random = Rng::with_seed(seed);
    let mut text = String::from("The");
    while text.len() < len {
        text.extend([" ", words[random.usize(..words.len())]]);
    }
    text
}
