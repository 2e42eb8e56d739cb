//! The unit in which `maxConfigCost` is counted.

use std::{
    fmt,
    iter::Sum,
    ops::{Add, AddAssign, Mul},
};

use serde::{Deserialize, Serialize};

/// Memory and time in the shared parts, where one plain rule on one host costs 1.
/// Its arithmetic saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Cost {
    millionths: u64,
}

/// A byte of an object's text is kept about four times by the operator and the agent.
const STORED_BYTE: Cost = Cost::of_millionths(700);

/// A plain rule takes about 5 KiB in the agent.
const MEMORY_BYTE: Cost = Cost::of_millionths(200);

impl Cost {
    pub const ZERO: Self = Self::of_millionths(0);
    pub const RULE: Self = Self::of_rules(1);
    /// What one rule needs at a reload, when the old config and the new one are both in memory.
    pub const PROXY_BYTES_PER_RULE: u64 = 64 * 1024;
    pub const AGENT_BYTES_PER_RULE: u64 = 10 * 1024;

    pub const fn of_rules(rules: u64) -> Self {
        Self::of_millionths(rules.saturating_mul(1_000_000))
    }

    pub const fn of_thousandths(thousandths: u64) -> Self {
        Self::of_millionths(thousandths.saturating_mul(1000))
    }

    pub(super) const fn of_millionths(millionths: u64) -> Self {
        Self { millionths }
    }

    /// Of text that is read and kept, but not given to a proxy.
    pub fn of_bytes(bytes: usize) -> Self {
        STORED_BYTE * bytes
    }

    /// Of memory in the operator or the agent.
    pub fn of_memory(bytes: usize) -> Self {
        MEMORY_BYTE * bytes
    }

    /// Rounded up.
    pub fn rules(self) -> u64 {
        self.millionths.div_ceil(Self::RULE.millionths)
    }

    /// Rounded up.
    pub fn thousandths(self) -> u64 {
        self.millionths.div_ceil(1000)
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self::of_millionths(self.millionths.saturating_sub(other.millionths))
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self::of_millionths(self.millionths.saturating_add(other.millionths))
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Mul<usize> for Cost {
    type Output = Self;

    fn mul(self, times: usize) -> Self {
        Self::of_millionths(self.millionths.saturating_mul(times as u64))
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rules().fmt(f)
    }
}
