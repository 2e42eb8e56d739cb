//! Admits requests by a fair share of the pod's memory.
//!
//! A tenant tree may hold [`SHARE`] times as much as is still free. So a tree that is alone can
//! have most of the memory, the one that holds the most is refused first, and some is always left
//! for a quiet one. Each level of a tree may hold a little less than the one above it, which does
//! the same for its namespaces.

use std::{cell::RefCell, sync::Arc};

use foldhash::HashMap;
use parking_lot::RwLock;
use thread_local::ThreadLocal;
use tower::retry::budget::Budget;

use super::account::{Account, Gauge, Usage};
use crate::model::{Name, Refusal, Table, TableId};
use crate::plugin::{Denial, TREE_FACTOR};

const SHARE: usize = 8;
/// The mirrored copies that one namespace may have under way.
const MAX_COPIES: usize = 256;

#[derive(Debug, thiserror::Error)]
#[error("its tenant holds its whole share of the gateway's memory")]
pub struct Overloaded;

impl From<Overloaded> for Denial {
    fn from(_: Overloaded) -> Self {
        Refusal::Overloaded.into()
    }
}

pub struct Budgets {
    memory: Arc<Memory>,
    accounts: RwLock<HashMap<Name, Arc<Account>>>,
    known: ThreadLocal<RefCell<Known>>,
}

/// The tenants that one worker has worked out from one table.
#[derive(Default)]
struct Known {
    table: Option<TableId>,
    tenants: HashMap<Name, Tenant>,
}

struct Memory {
    limit: usize,
    held: Gauge,
}

/// A namespace's place in the budgets. Cheap to clone.
#[derive(Clone)]
pub struct Tenant(Arc<Lineage>);

struct Lineage {
    memory: Arc<Memory>,
    account: Arc<Account>,
    /// From the root of the tree down to the namespace itself.
    levels: Vec<Level>,
}

struct Level {
    account: Arc<Account>,
    max_requests: Option<u32>,
}

/// Memory that is given back when this is dropped.
pub struct Reservation {
    tenant: Tenant,
    bytes: usize,
}

/// A request or a mirrored copy that is under way.
pub struct Ticket {
    memory: Reservation,
    counted_in: fn(&Usage) -> &Gauge,
}

impl Budgets {
    pub fn new(memory_limit: usize) -> Self {
        Self {
            memory: Arc::new(Memory {
                limit: memory_limit,
                held: Gauge::default(),
            }),
            accounts: RwLock::default(),
            known: ThreadLocal::new(),
        }
    }

    pub fn tenant(&self, table: &Table, namespace: &Name) -> Tenant {
        let mut known = self.known.get_or_default().borrow_mut();
        if known.table.replace(table.id()) != Some(table.id()) {
            known.tenants.clear();
        }
        if let Some(tenant) = known.tenants.get(namespace) {
            return tenant.clone();
        }
        let tenant = self.work_out(table, namespace);
        known.tenants.insert(namespace.clone(), tenant.clone());
        tenant
    }

    fn work_out(&self, table: &Table, namespace: &Name) -> Tenant {
        let level = |namespace| Level {
            account: self.account(namespace),
            max_requests: table.max_concurrent_requests(namespace),
        };
        let mut levels: Vec<_> = table
            .lineage(namespace)
            .into_iter()
            .rev()
            .map(level)
            .collect();
        if levels.iter().all(|level| level.max_requests.is_none())
            && let Some(root) = levels.first_mut()
        {
            root.max_requests = table.gateway.max_concurrent_requests;
        }
        Tenant(Arc::new(Lineage {
            memory: self.memory.clone(),
            account: self.account(namespace),
            levels,
        }))
    }

    pub fn held_bytes(&self) -> usize {
        self.memory.held.get()
    }

    /// Forgets the namespaces that have nothing under way.
    pub fn tidy(&self) {
        self.accounts
            .write()
            .retain(|_, account| Arc::strong_count(account) > 1);
    }

    fn account(&self, namespace: &Name) -> Arc<Account> {
        let known = self.accounts.read().get(namespace).cloned();
        known.unwrap_or_else(|| {
            self.accounts
                .write()
                .entry(namespace.clone())
                .or_default()
                .clone()
        })
    }
}

impl Tenant {
    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Overloaded> {
        // Counted before it is checked, so that requests which come together cannot all pass.
        self.0.memory.held.add(bytes);
        self.usages().for_each(|usage| usage.bytes.add(bytes));
        let reservation = Reservation {
            tenant: self.clone(),
            bytes,
        };

        let Memory { limit, held } = &*self.0.memory;
        let free = limit.checked_sub(held.get()).ok_or(Overloaded)?;
        let mut allowed = free.saturating_mul(SHARE);
        for usage in self.usages() {
            if usage.bytes.get() > allowed {
                return Err(Overloaded);
            }
            allowed -= allowed / SHARE;
        }
        Ok(reservation)
    }

    pub fn admit_request(&self, bytes: usize) -> Result<Ticket, Overloaded> {
        let ticket = self.admit(bytes, |usage| &usage.requests)?;
        for Level {
            account,
            max_requests,
        } in &self.0.levels
        {
            if max_requests.is_some_and(|max| account.subtree.requests.get() > max as usize) {
                return Err(Overloaded);
            }
        }
        Ok(ticket)
    }

    pub fn admit_copy(&self, bytes: usize) -> Result<Ticket, Overloaded> {
        let ticket = self.admit(bytes, |usage| &usage.copies)?;
        if self.0.account.own.copies.get() > MAX_COPIES
            || self.tree().copies.get() > MAX_COPIES * TREE_FACTOR as usize
        {
            return Err(Overloaded);
        }
        Ok(ticket)
    }

    /// Notes a first try, which earns a part of a retry.
    pub fn earn_retry(&self) {
        self.0.account.own.retries.deposit();
        self.tree().retries.deposit();
    }

    pub fn may_retry(&self) -> bool {
        self.0.account.own.retries.withdraw() && self.tree().retries.withdraw()
    }

    fn admit(&self, bytes: usize, counted_in: fn(&Usage) -> &Gauge) -> Result<Ticket, Overloaded> {
        let memory = self.reserve(bytes)?;
        self.usages().for_each(|usage| counted_in(usage).add(1));
        Ok(Ticket { memory, counted_in })
    }

    fn tree(&self) -> &Usage {
        let root = self.0.levels.first();
        &root.map_or(&self.0.account, |root| &root.account).subtree
    }

    /// From the whole tree's down to the namespace's own.
    fn usages(&self) -> impl Iterator<Item = &Usage> {
        let subtrees = self.0.levels.iter().map(|level| &level.account.subtree);
        subtrees.chain([&self.0.account.own])
    }
}

impl Ticket {
    pub fn tenant(&self) -> &Tenant {
        &self.memory.tenant
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.tenant.0.memory.held.subtract(self.bytes);
        for usage in self.tenant.usages() {
            usage.bytes.subtract(self.bytes);
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        for usage in self.tenant().usages() {
            (self.counted_in)(usage).subtract(1);
        }
    }
}
