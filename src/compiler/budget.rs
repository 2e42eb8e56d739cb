//! Holds each namespace to its `maxConfigCost`.
//!
//! Objects are charged as they are compiled, kind by kind and oldest first, whether or not they end
//! up served. What is served has a credit, which is its cost in the last pass. That is set aside
//! for it, also past the limit. All else must fit beside it, and once something has not, no more
//! new objects are compiled.

use std::{
    cell::{RefCell, RefMut},
    collections::{BTreeSet, HashMap},
};

use super::{Input, Object, Problem, Reason, Tenants};
use crate::model::{Cost, Entry, Kind, Name, ObjectKey};

/// What a namespace costs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub cost: Cost,
    pub limit: Cost,
    /// The objects that the limit refuses, wholly or in part.
    pub over_limit: BTreeSet<ObjectKey>,
}

#[derive(Clone, Default)]
pub(super) struct Account {
    pub usage: Usage,
    /// The credits of all of the namespace's objects, once they have been added up.
    credits: Option<Cost>,
    /// The credits of the objects that have been charged or refused.
    redeemed: Cost,
    /// Of what stands in for its deleted objects, once that has been added up.
    retained: Option<Cost>,
    is_spent: bool,
    has_new_charges: bool,
    /// The costs of served objects that came with no credit, as after an upgrade.
    pub learned: Vec<(ObjectKey, Cost)>,
}

impl Account {
    /// Something new was let in before it was known that served objects needed the room.
    pub fn is_overdrawn(&self) -> bool {
        let is_full = self.is_spent || self.usage.cost > self.usage.limit;
        is_full && self.has_new_charges && !self.learned.is_empty()
    }
}

pub(super) type Accounts = HashMap<Name, Account>;

pub(super) struct Budgets<'a> {
    pub input: &'a Input<'a>,
    tenants: &'a Tenants,
    accounts: RefCell<Accounts>,
}

impl<'a> Budgets<'a> {
    pub fn new(input: &'a Input<'a>, tenants: &'a Tenants) -> Self {
        Self {
            input,
            tenants,
            accounts: RefCell::default(),
        }
    }

    /// Whether the object is worth the work. Past the limit, that is what is served and those edits
    /// of it that may be no larger.
    pub fn may_compile(&self, object: &Object) -> bool {
        let last = self.input.last_accepted(object);
        let may_fit = last.is_some_and(|last| object.spec.len() <= 2 * last.object.spec.len());
        may_fit || !self.account(&object.key.namespace).is_spent
    }

    /// Whether the last accepted spec can stay, now that it costs `cost`. It may have grown with
    /// what it refers to, and then takes the room of newer objects.
    pub fn can_keep(&self, object: &Object, cost: Cost) -> bool {
        let namespace = &object.key.namespace;
        if self.lacks_credit(object) {
            return true;
        }
        let Usage {
            cost: used, limit, ..
        } = self.account(namespace).usage;
        used + cost <= limit || used + cost <= self.credits(namespace)
    }

    /// The most that a new object or an edit may cost. `served` stands in for an unknown credit.
    pub fn allowance(&self, object: &Object, served: Cost) -> Cost {
        let namespace = &object.key.namespace;
        let credits = self.credits(namespace);
        let mut account = self.account(namespace);
        let Usage {
            cost: used, limit, ..
        } = account.usage;
        // Deleted guarded routes stay in the table for a while. A namespace may replace all that it has
        // at once, but must not pile them up.
        let retained = *account
            .retained
            .get_or_insert_with(|| self.retained_cost(namespace));
        let set_aside = credits.saturating_sub(account.redeemed) + retained.saturating_sub(limit);
        let room = if account.is_spent {
            Cost::ZERO
        } else {
            limit.saturating_sub(used + set_aside)
        };
        match self.input.last_accepted(object).map(|last| last.cost) {
            None => room,
            Some(None) => room.max(served),
            Some(Some(credit)) => room + credit.min(limit.max(credits).saturating_sub(used)),
        }
    }

    /// Each object is charged once in a pass, if only with nothing.
    pub fn charge(&self, object: &Object, cost: Cost) {
        let mut account = self.account(&object.key.namespace);
        account.usage.cost += cost;
        match self.input.last_accepted(object) {
            None => account.has_new_charges |= cost > Cost::ZERO,
            Some(last) => {
                account.has_new_charges |= last.object.spec != object.spec;
                account.redeemed += last.cost.unwrap_or(cost);
                if last.cost.is_none() {
                    account.credits = Some(self.credits_of(&object.key.namespace, &account) + cost);
                    account.learned.push((object.key.clone(), cost));
                }
            }
        }
    }

    pub fn refund(&self, namespace: &Name, cost: Cost) {
        let usage = &mut self.account(namespace).usage;
        usage.cost = usage.cost.saturating_sub(cost);
    }

    /// Notes that the object does not fit.
    pub fn refuse(&self, object: &Object) -> Problem {
        let mut account = self.account(&object.key.namespace);
        account.is_spent = true;
        account.usage.over_limit.insert(object.key.clone());
        let message = format!(
            "the limit of {} on config cost is used up; delete or simplify objects, or raise the Tenant's limits.maxConfigCost",
            account.usage.limit
        );
        Problem::new(Reason::QuotaExceeded, "metadata.namespace", message)
    }

    /// Whether the object's own spec fits, at `cost`.
    pub fn fits(&self, object: &Object, cost: Cost) -> bool {
        if self.input.is_unchanged(object) {
            self.can_keep(object, cost)
        } else {
            cost <= self.allowance(object, cost)
        }
    }

    /// Charges an object that is served whole or not at all.
    pub fn admit(&self, object: &Object, cost: Cost) -> Result<(), Problem> {
        if self.fits(object, cost) {
            self.charge(object, cost);
            return Ok(());
        }
        self.charge(object, Cost::ZERO);
        Err(self.refuse(object))
    }

    /// What the translation of the namespace's Ingresses may spend. `None` if that has no bound, as
    /// it is not known yet what those that are served need.
    pub fn translation_limit(&self, namespace: &Name) -> Option<Cost> {
        let mut ingresses = self.input.snapshot.in_namespace(Kind::Ingress, namespace);
        if ingresses.any(|object| self.lacks_credit(object)) {
            return None;
        }
        let limit = self.tenants.max_config_cost(namespace);
        // Translating costs less than the routes that come of it.
        Some(limit.max(self.credits(namespace) * 2))
    }

    pub fn accounts(&self) -> Accounts {
        self.accounts.borrow().clone()
    }

    /// Undoes all charges since `accounts` were taken.
    pub fn restore(&self, accounts: Accounts) {
        self.accounts.replace(accounts);
    }

    pub fn take_accounts(&self) -> Accounts {
        self.accounts.take()
    }

    fn retained_cost(&self, namespace: &Name) -> Cost {
        let retained = self.input.snapshot.retained.iter();
        let own = retained.filter(|it| it.holder.namespace == *namespace);
        own.filter_map(|it| it.closed.as_ref())
            .map(Entry::cost)
            .sum()
    }

    fn lacks_credit(&self, object: &Object) -> bool {
        self.input
            .last_accepted(object)
            .is_some_and(|last| last.cost.is_none())
    }

    fn credits(&self, namespace: &Name) -> Cost {
        let mut account = self.account(namespace);
        let credits = self.credits_of(namespace, &account);
        account.credits = Some(credits);
        credits
    }

    /// Most accounts never need the sum, which takes a look at every object of the namespace.
    fn credits_of(&self, namespace: &Name, account: &Account) -> Cost {
        account.credits.unwrap_or_else(|| {
            let kinds = Kind::ALL.into_iter().filter(|kind| kind.is_namespaced());
            let objects = kinds.flat_map(|kind| self.input.snapshot.in_namespace(kind, namespace));
            objects
                .filter_map(|object| self.input.last_accepted(object)?.cost)
                .sum()
        })
    }

    fn account(&self, namespace: &Name) -> RefMut<'_, Account> {
        let open = || Account {
            usage: Usage {
                limit: self.tenants.max_config_cost(namespace),
                ..Usage::default()
            },
            ..Account::default()
        };
        RefMut::map(self.accounts.borrow_mut(), |accounts| {
            accounts.entry(namespace.clone()).or_insert_with(open)
        })
    }
}
