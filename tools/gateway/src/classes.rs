//! Class-based deltas (section 3.3 of the eager-update paper): similar pages share one base, so
//! that even a page which a cache has never seen comes as a delta.

use std::cmp::Reverse;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use l5_gateway_protocol::{Patch, ProtocolError, Value};
use l5_http::SizedLru;
use parking_lot::Mutex;

/// The paper's N and a·N: how many classes are tried for a page, and how many of those are the most
/// popular.
const MAX_CANDIDATES: usize = 6;
const POPULAR_CANDIDATES: usize = 4;

/// A page matches a base if the delta is this many times smaller than the compressed page.
const MATCH_GAIN: usize = 2;

/// The paper's 1/p and K: one page in so many is a candidate for the base, and so many are kept.
const SAMPLE_EVERY: u32 = 16;
const SAMPLES: usize = 4;

const MAX_HINTS: usize = 16;

/// Even the smallest class is charged this much, since a search scans all classes.
const CLASS_OVERHEAD: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClassId(u64);

/// Hashes of the paper's server-part and hint-part. They only guide a search.
#[derive(Clone, Copy)]
pub struct SiteAndHint {
    site: u64,
    hint: u64,
}

impl SiteAndHint {
    pub fn new(site: &[u8], hint: &[u8]) -> Self {
        let [site, hint] = [site, hint].map(|text| {
            let mut hasher = DefaultHasher::new();
            text.hash(&mut hasher);
            hasher.finish()
        });
        Self { site, hint }
    }
}

struct Class {
    site: u64,
    hints: Vec<u64>,
    members: u64,
    base: Value,
    based_at: Instant,
    /// The best candidate for the base is first.
    samples: Vec<Value>,
}

pub struct Classes {
    classes: Mutex<SizedLru<ClassId, Class>>,
    rebase_after: Duration,
    next_id: AtomicU64,
    rebases: AtomicU64,
}

impl Classes {
    pub fn new(memory: usize, rebase_after: Duration) -> Self {
        let classes = Mutex::new(SizedLru::new(memory));
        Self { classes, rebase_after, next_id: 0.into(), rebases: 0.into() }
    }

    /// Returns the page's class, that class's base, and the delta from the base. A page that no
    /// longer matches its `known` class is classified again.
    pub fn group(
        &self,
        now: Instant,
        known: Option<ClassId>,
        site_and_hint: SiteAndHint,
        page: &Value,
    ) -> Result<(ClassId, Value, Patch), ProtocolError> {
        let alone = Patch::new(None, page)?.size();
        let others = std::iter::once_with(|| self.candidates(site_and_hint)).flatten();
        for id in known.into_iter().chain(others.filter(|id| Some(*id) != known)) {
            let Some(base) = self.base(now, id) else { continue };
            let patch = Patch::new(Some(&base), page)?;
            if patch.size() * MATCH_GAIN <= alone {
                if let Some(class) = self.classes.lock().get(&id).filter(|_| Some(id) != known) {
                    class.join(site_and_hint);
                }
                return Ok((id, base, patch));
            }
        }
        let id = ClassId(self.next_id.fetch_add(1, Relaxed));
        let class = Class::new(now, site_and_hint, page);
        let size = class.size();
        self.classes.lock().put(id, class, size);
        Ok((id, page.clone(), Patch::new(Some(page), page)?))
    }

    pub fn takes_sample(&self) -> bool {
        fastrand::u32(..SAMPLE_EVERY) == 0
    }

    /// Ranks the candidates by the sum of the deltas from each to the others, and drops the worst.
    pub fn sample(&self, id: ClassId, page: Value) {
        let samples = self.classes.lock().peek(&id).map(|class| class.samples.clone());
        let Some(mut samples) = samples.filter(|samples| !samples.contains(&page)) else { return };
        samples.push(page);
        let all = samples.clone();
        let delta = |base: &Value, page| Patch::new(Some(base), page).map_or(0, |it| it.size());
        samples.sort_by_cached_key(|base| all.iter().map(|it| delta(base, it)).sum::<usize>());
        samples.truncate(SAMPLES);
        let mut classes = self.classes.lock();
        let Some(class) = classes.peek(&id) else { return };
        class.samples = samples;
        let size = class.size();
        classes.resize(&id, size);
    }

    pub fn count(&self) -> usize {
        self.classes.lock().count()
    }

    pub fn bytes(&self) -> usize {
        self.classes.lock().bytes()
    }

    pub fn rebases(&self) -> u64 {
        self.rebases.load(Relaxed)
    }

    fn base(&self, now: Instant, id: ClassId) -> Option<Value> {
        let mut classes = self.classes.lock();
        let class = classes.peek(&id)?;
        // Ranking needs three samples, since neither of two is more central.
        if let [best, _, _, ..] = class.samples.as_slice()
            && best.digest() != class.base.digest()
            && now >= class.based_at + self.rebase_after
        {
            class.base = best.clone();
            class.based_at = now;
            self.rebases.fetch_add(1, Relaxed);
        }
        Some(class.base.clone())
    }

    /// Picks the site's most popular classes and some random ones, from those with the hint if any
    /// has it.
    fn candidates(&self, site_and_hint: SiteAndHint) -> Vec<ClassId> {
        let classes = self.classes.lock();
        let mut found: Vec<_> =
            classes.iter().filter(|(_, it)| it.site == site_and_hint.site).collect();
        if found.iter().any(|(_, class)| class.hints.contains(&site_and_hint.hint)) {
            found.retain(|(_, class)| class.hints.contains(&site_and_hint.hint));
        }
        found.sort_by_key(|(_, class)| Reverse(class.members));
        found.get_mut(POPULAR_CANDIDATES..).into_iter().for_each(fastrand::shuffle);
        found.into_iter().take(MAX_CANDIDATES).map(|(id, _)| *id).collect()
    }
}

impl Class {
    fn new(now: Instant, SiteAndHint { site, hint }: SiteAndHint, first: &Value) -> Self {
        let base = first.clone();
        let samples = vec![first.clone()];
        Self { site, hints: vec![hint], members: 1, base, based_at: now, samples }
    }

    fn join(&mut self, site_and_hint: SiteAndHint) {
        self.members += 1;
        if !self.hints.contains(&site_and_hint.hint) && self.hints.len() < MAX_HINTS {
            self.hints.push(site_and_hint.hint);
        }
    }

    /// With room for any sample to become the base.
    fn size(&self) -> usize {
        let sizes = || self.samples.iter().map(Value::size);
        CLASS_OVERHEAD + sizes().sum::<usize>() + sizes().fold(self.base.size(), usize::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// 1,000 bytes of noise for each seed.
    fn page(parts: &[u64]) -> Value {
        let part = |&seed: &u64| {
            let mut random = fastrand::Rng::with_seed(seed);
            (0..1000).map(move |_| random.u8(..))
        };
        Value::new(&parts.iter().flat_map(part).collect::<Vec<_>>())
    }

    #[test]
    fn similar_pages_of_one_site_share_a_class_and_the_hint_narrows_the_search() {
        let classes = Classes::new(1 << 20, MINUTE);
        let group = |site: &str, hint: &str, parts: &[u64]| {
            let site_and_hint = SiteAndHint::new(site.as_bytes(), hint.as_bytes());
            classes.group(Instant::now(), None, site_and_hint, &page(parts)).unwrap().0
        };
        let laptops = group("a", "laptops", &[1, 2, 3, 100]);
        let desktops = group("a", "desktops", &[4, 5, 6, 101]);
        assert_ne!(laptops, desktops);
        assert_eq!(group("a", "laptops", &[1, 2, 3, 102]), laptops);
        assert_eq!(group("a", "offers", &[4, 5, 6, 103]), desktops);
        assert_ne!(group("b", "laptops", &[1, 2, 3, 104]), laptops);
        assert_ne!(group("a", "desktops", &[1, 2, 3, 105]), laptops);
    }

    #[test]
    fn the_most_central_sample_becomes_the_base_but_not_before_the_timeout() {
        let classes = Classes::new(1 << 20, MINUTE);
        let start = Instant::now();
        let group = |now, known, parts: &[u64]| {
            classes.group(now, known, SiteAndHint::new(b"a", b""), &page(parts)).unwrap()
        };
        let (id, first, _) = group(start, None, &[1, 2, 3, 4, 100]);
        let central = page(&[1, 2, 3, 4, 5, 6]);
        for sample in [page(&[1, 2, 3, 4, 5]), central.clone(), page(&[1, 2, 3, 4, 6])] {
            classes.sample(id, sample);
        }
        assert!(group(start + MINUTE / 2, Some(id), &[1, 2, 3, 4, 5]).1 == first);
        assert!(group(start + MINUTE, Some(id), &[1, 2, 3, 4, 5]).1 == central);
        assert_eq!(classes.rebases(), 1);
        assert_ne!(group(start + MINUTE, Some(id), &[7, 8, 9]).0, id);
    }
}
