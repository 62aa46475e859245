//! Pages that change, and that have much in common.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::{Arc, Mutex};

use fastrand::Rng;

use crate::{Message, Mock, Zipf};

/// Text in a made-up language, in which words repeat about as they do in a real one.
pub struct Prose {
    words: Vec<String>,
    zipf: Zipf,
}

impl Default for Prose {
    fn default() -> Self {
        const WORDS: usize = 5000;
        let mut random = Rng::with_seed(1);
        let mut word = || (0..random.usize(2..10)).map(|_| random.lowercase()).collect();
        Self { words: (0..WORDS).map(|_| word()).collect(), zipf: Zipf::new(WORDS) }
    }
}

impl Prose {
    /// An HTML article of about 600 bytes for each seed.
    pub fn articles(&self, seeds: impl IntoIterator<Item = u64>) -> String {
        let mut html = String::new();
        for seed in seeds {
            let mut random = Rng::with_seed(seed);
            let mut text = |count| {
                let words = (0..count).map(|_| self.words[self.zipf.draw(&mut random)].as_str());
                words.collect::<Vec<_>>().join(" ")
            };
            let title = text(8);
            let summary = text(65);
            writeln!(
                html,
                "<article class=\"story\"><h2><a href=\"/story/{seed}\">{title}</a></h2>\n\
                 <p class=\"summary\">{summary}</p></article>"
            )
            .unwrap();
        }
        html
    }

    /// At `/GROUP/NUMBER`. Of its 50 articles, 40 are its group's, 8 its own and 2 its version's.
    pub fn news_page(&self, target: &str, version: u64) -> String {
        let mut numbers = target.split(['/', '?']).filter_map(|part| part.parse::<u64>().ok());
        let group = (numbers.next().unwrap_or(0) + 1) << 50;
        let page = group + ((numbers.next().unwrap_or(0) + 1) << 30);
        let latest = page + 8 + 2 * version;
        let seeds = [group..group + 20, latest..latest + 2, page..page + 8, group + 20..group + 40];
        format!("<!-- {version} -->\n{}", self.articles(seeds.into_iter().flatten()))
    }
}

/// Serves [`Prose::news_page`] with an `ETag`, to be validated at every use.
pub struct NewsSite {
    pub origin: Mock,
    content: Arc<Content>,
}

#[derive(Default)]
struct Content {
    prose: Prose,
    versions: Mutex<HashMap<String, u64>>,
}

impl NewsSite {
    /// `adapt` may delay a response, or give another.
    pub fn start(adapt: impl Fn(&Message, Vec<u8>) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let content = Arc::<Content>::default();
        let served = content.clone();
        let origin = Mock::serving(move |request| {
            let version = served.versions.lock().unwrap().get(request.target()).copied();
            let version = version.unwrap_or(0);
            let fields = format!("Cache-Control: no-cache\r\nETag: \"{version}\"");
            let response = match request.field("if-none-match") == format!("\"{version}\"") {
                true => format!("HTTP/1.1 304 Not Modified\r\n{fields}\r\n\r\n").into(),
                false => Message::response(
                    &format!("200 OK\r\n{fields}"),
                    served.prose.news_page(request.target(), version),
                ),
            };
            adapt(request, response)
        });
        Self { origin, content }
    }

    /// Returns the new version.
    pub fn change(&self, target: &str) -> u64 {
        let mut versions = self.content.versions.lock().unwrap();
        *versions.entry(target.into()).and_modify(|version| *version += 1).or_insert(1)
    }

    pub fn version(&self, target: &str) -> u64 {
        self.content.versions.lock().unwrap().get(target).copied().unwrap_or(0)
    }

    /// Which version the response is. It must be that in every byte.
    #[track_caller]
    pub fn version_in(&self, target: &str, response: &Message) -> u64 {
        let text = response.text();
        assert_eq!(response.status(), 200, "{text}");
        let version = text.split(' ').nth(1).unwrap().parse().unwrap();
        assert!(text == self.content.prose.news_page(target, version), "{target} has a wrong byte");
        assert_eq!(response.field("etag"), format!("\"{version}\""));
        version
    }
}
