//! What happens to a request once its route is chosen. Lookup reports this, each renderer
//! translates it, and the data plane runs it.

use std::sync::Arc;

use super::{
    AskedFirst, Backend, BasePath, Binding, CredentialUse, FilterKind, Filters, FixedResponse,
    HeaderChanges, ObjectKey, Origins, PathPrefix, PathTemplate, Pattern, Phase, RateLimit,
    Redirect, Refusal, RequestTarget, Sharing, SignIn, TenantId, find_filter,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Forward(Arc<Forward>),
    /// One of these, by weight. Each forwards or refuses.
    Split(Arc<[Weighted<Action>]>),
    Reply(Arc<Reply>),
    /// A 308 to the same host, path and query, over HTTPS.
    RedirectToHttps,
    Refuse(Refusal),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Weighted<T> {
    pub weight: u32,
    pub value: T,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Forward {
    pub upstream: Option<ObjectKey>,
    pub backend: Arc<Backend>,
    pub chain: Arc<FilterChain>,
    /// The route's rewrite, with the backend's base path and the egress alias.
    pub path: PathRewrite,
    /// The mirrors whose alias can be used.
    pub mirrors: Vec<Mirror>,
    /// The limits on each credential that the backend gets.
    pub credential_uses: Vec<Arc<CredentialUse>>,
    /// The request headers that a policy of another namespace enforces, also against plugins.
    pub enforced_headers: Option<Box<HeaderChanges>>,
}

/// The filters of a route, of its Upstreams and of its ancestors' routes, put together.
#[derive(Clone, Debug, PartialEq)]
pub struct FilterChain {
    pub route: ObjectKey,
    /// Its namespace is the caller's for egress, else the route's.
    pub tenant: TenantId,
    /// The route's prefix as clients send it.
    pub prefix: PathPrefix,
    /// Those of every level hold.
    pub limits: Vec<BoundLimit>,
    /// Those of every level, in the order in which they run.
    pub plugins: Vec<BoundPlugin>,
    /// The request headers that descendants set beside a credential. Its owner's enforced guards
    /// must check them too.
    pub borrowers_headers: Option<Box<HeaderChanges>>,
    /// All other filters, with each level merged over the one above it.
    pub filters: Filters,
    pub origins: Origins,
    /// The policy that responds in place of the route.
    pub responder: Option<Box<ObjectKey>>,
}

/// A plugin to run. Its Secrets are those of `declared_by`'s namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct BoundPlugin {
    pub declared_by: ObjectKey,
    /// How far below the root of the tenant tree it was first bound.
    pub depth: usize,
    pub sharing: Sharing,
    pub binding: Binding,
}

/// A rate limit. All who inherit it count against `declared_by`'s buckets.
#[derive(Clone, Debug, PartialEq)]
pub struct BoundLimit {
    pub declared_by: ObjectKey,
    pub limit: RateLimit,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PathRewrite {
    /// Taken off the path.
    pub strip: PathPrefix,
    /// Then replaces what is left.
    pub replacement: Option<Box<PathReplacement>>,
    /// Then put in front of it.
    pub add: BasePath,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PathReplacement {
    pub template: PathTemplate,
    /// The pattern whose groups the template uses.
    pub pattern: Option<Pattern>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mirror {
    pub percent: u32,
    pub per_million: u32,
    pub forward: Arc<Forward>,
}

/// A response that the route gives itself, to the requests that pass its filters.
#[derive(Clone, Debug, PartialEq)]
pub struct Reply {
    pub kind: ReplyKind,
    pub chain: Arc<FilterChain>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ReplyKind {
    Redirect(Arc<Redirect>),
    Respond(Arc<FixedResponse>),
}

impl Action {
    pub fn forward(&self) -> Option<&Arc<Forward>> {
        match self {
            Self::Forward(forward) => Some(forward),
            _ => None,
        }
    }

    pub fn chain(&self) -> Option<&Arc<FilterChain>> {
        match self {
            Self::Forward(forward) => Some(&forward.chain),
            Self::Reply(reply) => Some(&reply.chain),
            Self::Split(_) | Self::RedirectToHttps | Self::Refuse(_) => None,
        }
    }

    /// Whether a guard checks its requests. A refusal counts, as it may stand in for one.
    pub fn is_guarded(&self) -> bool {
        self.legs().any(|leg| {
            matches!(leg, Self::Refuse(_)) || leg.chain().is_some_and(|chain| chain.has_guard())
        })
    }

    /// Itself, or the backends of a split.
    pub fn legs(&self) -> impl Iterator<Item = &Self> {
        let split = match self {
            Self::Split(legs) => Some(legs),
            _ => None,
        };
        let only = split.is_none().then_some(self);
        let weighted = split.into_iter().flat_map(|legs| legs.iter());
        only.into_iter().chain(weighted.map(|leg| &leg.value))
    }

    /// Every forward by which it may send a request or a mirrored copy.
    pub fn forwards(&self) -> impl Iterator<Item = &Arc<Forward>> {
        self.legs().filter_map(Self::forward).flat_map(|forward| {
            let copies = forward.mirrors.iter().map(|mirror| &mirror.forward);
            std::iter::once(forward).chain(copies)
        })
    }
}

impl Forward {
    pub fn filters(&self) -> &Filters {
        &self.chain.filters
    }

    /// Whether its credentials may be used for this `NAMESPACE/SERVICEACCOUNT`.
    pub fn allows_caller(&self, service_account: Option<&str>) -> bool {
        let mut uses = self.credential_uses.iter();
        uses.all(|allowed| allowed.allows_caller(service_account))
    }

    pub(super) fn allows_namespace(&self, caller: Option<&str>) -> bool {
        let mut uses = self.credential_uses.iter();
        uses.all(|allowed| allowed.allows_namespace(caller))
    }

    /// The path and query that the backend gets.
    pub fn rewrite(&self, method: &str, target: &RequestTarget) -> Result<String, Refusal> {
        self.chain.check_request_line(method, target)?;
        let emulated = find_filter!(self.filters(), Emulation).and_then(|it| it.rewrite(target));
        let rewritten = if let Some(rewritten) = emulated {
            rewritten?
        } else if self.filters().has(FilterKind::QueryAllowlist) {
            self.path.apply(&target.with_escaped_semicolons())?
        } else {
            self.path.apply(target)?
        };
        let mut uses = self.credential_uses.iter();
        if !uses.all(|allowed| allowed.allows_request_line(method, &rewritten)) {
            return Err(Refusal::Forbidden);
        }
        Ok(rewritten)
    }
}

impl PathRewrite {
    fn apply(&self, target: &RequestTarget) -> Result<String, Refusal> {
        let Some(replacement) = &self.replacement else {
            return Ok(target.rewritten(&self.strip, &self.add));
        };
        let PathReplacement { template, pattern } = &**replacement;
        let replaced = template.apply(pattern.as_ref(), &target.below(&self.strip))?;
        Ok(replaced.rewritten(&PathPrefix::default(), &self.add))
    }
}

impl FilterChain {
    /// With only those plugins and limits that come before a return.
    pub(super) fn with_guards_of(&self, asked: AskedFirst) -> Self {
        let mut chain = self.clone();
        match asked {
            AskedFirst::All => {}
            AskedFirst::Policies => chain
                .plugins
                .retain(|plugin| plugin.declared_by != self.route),
            AskedFirst::Nobody => {
                chain.plugins.clear();
                chain.limits.clear();
            }
        }
        chain
    }

    /// The object whose filter of this kind wins.
    pub fn origin(&self, kind: FilterKind) -> &ObjectKey {
        self.origins.of(kind).last().unwrap_or(&self.route)
    }

    pub fn has_guard(&self) -> bool {
        self.filters.has_guard() || self.plugins.iter().any(|it| it.binding.may_guard())
    }

    /// The guards that sign browsers in.
    pub fn sign_ins(&self) -> impl Iterator<Item = &SignIn> {
        self.plugins
            .iter()
            .filter_map(|it| it.binding.sign_in.as_deref())
    }

    pub(super) fn check_request_line(
        &self,
        method: &str,
        target: &RequestTarget,
    ) -> Result<(), Refusal> {
        if let Some(allowed) = find_filter!(self.filters, QueryAllowlist)
            && !target.has_only_parameters(allowed)
        {
            return Err(Refusal::QueryNotAllowed);
        }
        // TRACE would echo the credential back to the caller.
        let last = self.plugins.last();
        let adds_credential = last.is_some_and(|plugin| plugin.binding.phase == Phase::Auth);
        let echoes = method.eq_ignore_ascii_case("TRACE") || method.eq_ignore_ascii_case("TRACK");
        if adds_credential && echoes {
            return Err(Refusal::MethodNotAllowed);
        }
        Ok(())
    }
}
