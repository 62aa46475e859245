//! A reload moves caches to other positions, and debts outlast it. So a debt knows a cache by the
//! number of its account.

use std::sync::Arc;

use lbl5::route::CacheSet;
use parking_lot::RwLock;

use super::courier::Queue;
use crate::farm::Farm;

#[derive(Clone)]
pub struct Account {
    pub(super) number: usize,
    /// `None` for a cache that cannot purge.
    pub(super) queue: Option<Arc<Queue>>,
}

/// A closed account's number is used again, so that all fit a [`CacheSet`].
#[derive(Default)]
pub(super) struct Accounts(RwLock<Vec<Account>>);

impl Accounts {
    pub fn open(&self, can_purge: bool) -> Account {
        let mut open = self.0.write();
        let number = open.iter().zip(0..).take_while(|(it, number)| it.number == *number).count();
        let account = Account { number, queue: can_purge.then(Arc::default) };
        open.insert(number, account.clone());
        account
    }

    pub fn close(&self, account: &Account) {
        self.0.write().retain(|it| it.number != account.number);
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    pub fn for_each_of(&self, numbers: CacheSet, visit: impl FnMut(&Account)) {
        self.0.read().iter().filter(|it| numbers.contains(it.number)).for_each(visit);
    }
}

pub(super) fn positions_of(accounts: CacheSet, farm: &Farm) -> CacheSet {
    let caches = farm.caches().enumerate().filter(|(_, it)| accounts.contains(it.account.number));
    caches.map(|(index, _)| index).collect()
}
