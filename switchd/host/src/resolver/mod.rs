//! Names and their addresses. An answer is kept for its TTL, and for longer while the name servers
//! fail. docs/reference/names.md gives the rules.

mod answer;
mod system;

use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use dashmap::mapref::one::RefMut;
use lbl5::endpoint::Endpoint;
use lbl5::route::MAX_CACHES;
use tokio::sync::{Semaphore, watch};
use tokio::time::{timeout, timeout_at};

use self::answer::{Answer, Lookup, MIN_LIFETIME, Policy};
use self::system::Failure;

/// However long its TTL, a name is looked up again after this.
pub const MAX_LIFETIME: Duration = Duration::from_secs(30);

const TIMEOUT: Duration = Duration::from_secs(10);

/// How long a request that could do without a look-up waits for one.
const SHORT_WAIT: Duration = Duration::from_millis(200);

const MAX_NAMES: usize = 16 * 1024;
const MAX_ACTIVE_LOOKUPS: usize = 64;
const MAX_PENDING_LOOKUPS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("the name does not resolve")]
pub struct Unresolved;

/// At least one address.
#[derive(Clone, Debug)]
pub enum Addresses {
    One(SocketAddr),
    Many(Arc<[SocketAddr]>),
}

impl Deref for Addresses {
    type Target = [SocketAddr];

    fn deref(&self) -> &[SocketAddr] {
        match self {
            Self::One(address) => std::slice::from_ref(address),
            Self::Many(addresses) => addresses,
        }
    }
}

impl Addresses {
    fn of(addresses: &Arc<[SocketAddr]>) -> Result<Self, Unresolved> {
        if addresses.is_empty() { Err(Unresolved) } else { Ok(Self::Many(addresses.clone())) }
    }

    /// The one to use where only one can be: the same on every host, and IPv4 if there is any.
    pub fn lowest(&self) -> Result<SocketAddr, Unresolved> {
        self.iter().min().copied().ok_or(Unresolved)
    }
}

/// A table of answers. Its clones share it.
#[derive(Clone)]
pub struct Resolver {
    table: Arc<Table>,
    policy: Policy,
}

struct Table {
    answers: DashMap<Endpoint, Answer>,
    active: Semaphore,
    pending: Arc<Semaphore>,
}

impl Resolver {
    /// For the names that an operator gives. One may stand for a whole farm, and it keeps its
    /// addresses whatever the name servers say.
    pub fn for_operator() -> Self {
        Self::new(Policy {
            max_lifetime: MAX_LIFETIME,
            max_addresses: 2 * (MAX_CACHES + 1),
            outlasts_denial_by: Duration::MAX,
        })
    }

    /// For the names that clients give, which must not crowd out the operator's.
    pub fn for_clients() -> Self {
        Self::new(Policy {
            max_lifetime: MAX_LIFETIME,
            max_addresses: 32,
            outlasts_denial_by: Duration::from_secs(600),
        })
    }

    fn new(policy: Policy) -> Self {
        let table = Table {
            answers: DashMap::new(),
            active: Semaphore::new(MAX_ACTIVE_LOOKUPS),
            pending: Semaphore::new(MAX_PENDING_LOOKUPS).into(),
        };
        Self { table: table.into(), policy }
    }

    /// The same table, with new answers kept no longer than this.
    pub fn with_max_lifetime(&self, max_lifetime: Duration) -> Self {
        Self { table: self.table.clone(), policy: Policy { max_lifetime, ..self.policy } }
    }

    pub async fn resolve(&self, now: Instant, name: &Endpoint) -> Result<Addresses, Unresolved> {
        match self.recall(now, name) {
            Some(outcome) => outcome,
            None => Box::pin(self.await_lookup(now, name)).await,
        }
    }

    /// As [`Self::resolve`], for a thread that has no runtime.
    pub fn resolve_blocking(&self, now: Instant, name: &Endpoint) -> Result<Addresses, Unresolved> {
        self.recall(now, name).unwrap_or_else(|| {
            system::thread().ok_or(Unresolved)?.block_on(self.await_lookup(now, name))
        })
    }

    /// The last addresses that are known, with no wait. A later call may have newer ones.
    pub fn resolve_now(&self, now: Instant, name: &Endpoint) -> Option<Addresses> {
        self.recall(now, name).unwrap_or_else(|| self.last_known(name)).ok()
    }

    /// Whether `address` has been one of the name's in the last ten minutes.
    pub async fn has_lately_resolved(
        &self,
        now: Instant,
        name: &Endpoint,
        address: SocketAddr,
    ) -> bool {
        let has_had = || self.table.answers.get(name).is_some_and(|it| it.has_had(now, address));
        if self.recall(now, name).is_none()
            && !has_had()
            && let Some(lookup) = self.renew(now, name)
        {
            Box::pin(lookup.finish_within(SHORT_WAIT)).await;
        }
        has_had()
    }

    /// Notes that nothing answered at the name's addresses. It may have moved before its TTL ended.
    pub fn note_unreachable(&self, now: Instant, name: &Endpoint) {
        if let Some(mut answer) = self.table.answers.get_mut(name) {
            answer.renew_early(now);
        }
    }

    /// `None` if a look-up should be waited for. One is begun if it is due.
    fn recall(&self, now: Instant, name: &Endpoint) -> Option<Result<Addresses, Unresolved>> {
        if let Some(address) = name.literal() {
            return Some(Ok(Addresses::One(address)));
        }
        let known = self.table.answers.get(name).map(|it| (it.usable(now), it.is_due(now)));
        let (outcome, is_due) = known.unwrap_or((None, true));
        if is_due {
            self.renew(now, name);
        }
        outcome
    }

    fn last_known(&self, name: &Endpoint) -> Result<Addresses, Unresolved> {
        self.table.answers.get(name).ok_or(Unresolved)?.last_known()
    }

    async fn await_lookup(&self, now: Instant, name: &Endpoint) -> Result<Addresses, Unresolved> {
        let patience = if self.last_known(name).is_ok() { SHORT_WAIT } else { TIMEOUT };
        if let Some(lookup) = self.renew(now, name) {
            lookup.finish_within(patience).await;
        }
        self.last_known(name)
    }

    /// The look-up that is under way for the name. It begins one if that is due and there is room.
    fn renew(&self, now: Instant, name: &Endpoint) -> Option<Lookup> {
        let mut answer = self.entry(now, name);
        if answer.is_due(now) {
            let pending = self.table.pending.clone().try_acquire_owned().ok()?;
            let (sender, done) = watch::channel(());
            let resolver = self.clone();
            let name = name.clone();
            let work = async move {
                resolver.look_up(&name).await;
                drop((sender, pending));
            };
            system::thread()?.spawn(work);
            answer.lookup = Some(Lookup { began: now, done });
        }
        answer.lookup.clone()
    }

    async fn look_up(&self, name: &Endpoint) {
        let host = name.authority();
        let work = async {
            let _turn = self.table.active.acquire().await;
            system::addresses(host.host()).await
        };
        let outcome = timeout(TIMEOUT, work).await.unwrap_or(Err(Failure::NoAnswer));
        let now = Instant::now();
        self.entry(now, name).update(now, host.port(), outcome, self.policy);
    }

    fn entry(&self, now: Instant, name: &Endpoint) -> RefMut<'_, Endpoint, Answer> {
        let answers = &self.table.answers;
        if answers.len() >= MAX_NAMES {
            let mut room = 0..MAX_NAMES / 2;
            answers.retain(|_, answer| answer.is_in_use(now) && room.next().is_some());
        }
        answers.entry(name.clone()).or_insert_with(|| Answer::unknown(now))
    }
}

impl Lookup {
    /// Counts from its beginning, so that name servers which are silent delay only a few requests.
    async fn finish_within(mut self, patience: Duration) {
        let _ = timeout_at((self.began + patience).into(), self.done.changed()).await;
    }
}

/// For a name that is needed once, to listen on or for one call.
pub async fn resolve_once(name: &Endpoint) -> Result<Addresses, Unresolved> {
    Resolver::for_operator().resolve(Instant::now(), name).await
}

/// The name of `ip`, and how long that may be kept. Whoever has an address chooses its reverse
/// name, so the name must lead back to it.
pub async fn confirmed_name(ip: IpAddr) -> Option<(String, Duration)> {
    let confirm = async move {
        let name = system::name(ip).await.ok()?;
        name.value.contains(|letter: char| letter.is_ascii_alphabetic()).then_some(())?;
        let addresses = system::addresses(&name.value).await.ok()?;
        let lifetime = name.ttl.min(addresses.ttl).max(MIN_LIFETIME);
        addresses.value.contains(&ip).then_some((name.value, lifetime))
    };
    system::thread()?.spawn(async { timeout(TIMEOUT, confirm).await }).await.ok()?.ok()?
}
