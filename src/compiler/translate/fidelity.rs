//! How closely a plan follows the controller that its rule was written for.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fidelity {
    /// On a class that is taken over: in every detail, for which the agent relays it.
    Exact,
    /// On our own class: in what its annotations ask for, and by the proxy alone where that can.
    Asked,
    /// For `import`: as far as a Route has fields for it.
    #[default]
    Fields,
}

impl Fidelity {
    pub fn is_exact(self) -> bool {
        self == Self::Exact
    }
}
