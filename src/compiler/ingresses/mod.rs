//! Ingresses: which are ours to serve, and their translation.

mod version;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use super::routes::RouteCompiler;
use super::{Grants, Input, Object, Tenants};
use crate::api::foreign::ingress::ClassParameters;
use crate::cluster::discovery::Service;
use crate::compiler::translate::{
    self, CONTROLLER, Context, Dialect, Lookups, Loss, Neighbour, Neighbours, NginxConfig, Note,
    Served, Source, TraefikObject,
};
use crate::compiler::validate::{Checked, Ingress, IngressClass};
use crate::model::{Host, Kind, Name, ObjectKey, SecretName};
use version::Translated;

/// The IngressClass that the chart makes.
const USUAL_CLASS: &str = "pointsman";
/// About 3,000 plain paths. Every tenant's change waits for the translation.
const MAX_INGRESS_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IngressSettings {
    /// Other controllers' classes that are served too.
    pub classes: Vec<String>,
    /// ingress-nginx's ConfigMap.
    pub nginx_config: Option<SecretName>,
    /// The namespaces whose `default` objects apply to Traefik's class. `None` if they are not configured.
    pub traefik_namespaces: Option<Vec<String>>,
    pub catch_all_namespaces: Vec<String>,
    /// Whether the gateway takes clients' addresses from a load balancer, if that is known.
    pub trusts_proxies: Option<bool>,
}

impl IngressSettings {
    pub fn catches_all(&self, namespace: &str) -> bool {
        self.catch_all_namespaces
            .iter()
            .any(|listed| listed == namespace)
    }
}

pub(super) fn checked(object: &Object) -> Option<&Ingress> {
    if let Ok(Checked::Ingress(ingress)) = &object.checked {
        Some(ingress)
    } else {
        None
    }
}

struct Classes<'a> {
    input: &'a Input<'a>,
    known: HashMap<&'a str, &'a IngressClass>,
    default: Option<&'a str>,
    /// Offline, this stands in for the chart's IngressClass.
    usual: IngressClass,
    nginx: Option<NginxConfig>,
}

impl<'a> Classes<'a> {
    fn new(input: &'a Input<'a>) -> Self {
        let mut all: Vec<_> = input.snapshot.of_kind(Kind::IngressClass).collect();
        all.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
        let all = all.into_iter().filter_map(|object| match &object.checked {
            Ok(Checked::IngressClass(class)) => Some((&*object.key.name, &**class)),
            _ => None,
        });
        let config = input
            .settings
            .ingress
            .nginx_config
            .as_ref()
            .and_then(|name| input.snapshot.config_maps.get(name));
        Self {
            input,
            // Of several default classes, Kubernetes takes the newest.
            default: all
                .clone()
                .rfind(|(_, class)| class.is_default)
                .map(|(name, _)| name),
            known: all.collect(),
            usual: IngressClass {
                controller: CONTROLLER.into(),
                is_default: false,
                parameters: None,
            },
            nginx: config.cloned().map(NginxConfig::new),
        }
    }

    /// The Ingress as it is served, with the Gateway that its class names. `None` if it is another controller's.
    fn serve(
        &'a self,
        source: Source,
        ingress: &'a Ingress,
    ) -> Option<(Served<'a>, Option<ObjectKey>)> {
        let name = ingress.class.as_deref().or(self.default)?;
        let settings = &self.input.settings.ingress;
        let assumed = (self.input.snapshot.offline && name == USUAL_CLASS).then_some(&self.usual);
        let class = self.known.get(name).copied().or(assumed);
        let is_own = class.is_some_and(|class| class.controller == CONTROLLER);
        if !is_own && !settings.classes.iter().any(|listed| listed == name) {
            return None;
        }
        let dialect = Dialect::of(ingress, Some((name, class)));
        let config_name = if is_own || dialect == Dialect::Traefik {
            None
        } else {
            settings.nginx_config.as_ref()
        };
        let parameters = class.and_then(|class| class.parameters.as_ref());
        let gateway = if is_own {
            parameters.and_then(gateway_in)
        } else {
            None
        };
        // A class can be Traefik's under any name, which the flags alone do not show.
        let lacks_namespaces = dialect == Dialect::Traefik
            && !is_own
            && settings.traefik_namespaces.is_none()
            && !self.input.snapshot.offline;
        let why = match config_name {
            _ if parameters.is_some() && gateway.is_none() => Some(format!(
                "the class {name:?} has parameters that name no Gateway and its namespace; correct them"
            )),
            Some((namespace, name)) if self.nginx.is_none() => Some(format!(
                "the ConfigMap {namespace}/{name} cannot be read, and may have guards; correct --ingress-nginx-config"
            )),
            _ if lacks_namespaces => Some(format!(
                "the class {name:?} is Traefik's, and a TLSOption named default may guard it; give the operator \
                 --traefik-namespaces with the namespaces that may have one, or none"
            )),
            _ => None,
        };
        let objection = why.map(|why| Note::new(Loss::Guard, "spec.ingressClassName", why));
        let config = if config_name.is_some() {
            self.nginx.as_ref()
        } else {
            None
        };
        Some((
            Served {
                source: Arc::new(source),
                ingress,
                dialect,
                is_own,
                is_held: false,
                config,
                objection,
            },
            gateway,
        ))
    }

    /// The Ingresses of other controllers' classes that have a host in common with another namespace's.
    fn on_common_hosts(&'a self) -> Vec<Served<'a>> {
        if self.input.settings.ingress.classes.is_empty() {
            return Vec::new();
        }
        let all = || self.input.snapshot.of_kind(Kind::Ingress);
        let hosts = |object: &'a Object| {
            checked(object)
                .into_iter()
                .flat_map(|it| &it.rules)
                .map(|rule| &*rule.host)
        };
        let mut first = HashMap::new();
        let mut common = HashSet::new();
        for object in all() {
            let namespace = &object.key.namespace;
            common.extend(
                hosts(object).filter(|host| *first.entry(*host).or_insert(namespace) != namespace),
            );
        }
        let found = sources(all().filter(|object| hosts(object).any(|host| common.contains(host))));
        let served = found
            .into_iter()
            .enumerate()
            .filter_map(|(at, (object, it))| self.serve(source_of(object, at), it));
        served
            .map(|(served, _)| served)
            .filter(|served| !served.is_own)
            .collect()
    }
}

/// Oldest first.
fn sources<'a>(objects: impl Iterator<Item = &'a Arc<Object>>) -> Vec<(&'a Object, &'a Ingress)> {
    let mut ingresses: Vec<_> = objects
        .filter_map(|object| Some((&**object, checked(object)?)))
        .collect();
    ingresses.sort_by(|a, b| a.0.seniority().cmp(&b.0.seniority()));
    ingresses
}

fn source_of(object: &Object, seniority: usize) -> Source {
    let ObjectKey {
        namespace, name, ..
    } = object.key.clone();
    Source {
        seniority,
        kind: "Ingress",
        namespace,
        name,
    }
}

fn gateway_in(parameters: &ClassParameters) -> Option<ObjectKey> {
    let ClassParameters {
        api_group,
        kind,
        namespace,
        name,
    } = parameters;
    if api_group != Kind::Gateway.group() || kind != "Gateway" {
        return None;
    }
    Some(ObjectKey::new(
        Kind::Gateway,
        namespace.as_ref()?,
        name.as_ref()?,
    ))
}

struct ClusterLookups<'a> {
    input: &'a Input<'a>,
    tenants: &'a Tenants,
    grants: &'a Grants,
    neighbours: Neighbours,
    wanted_secrets: RefCell<Vec<SecretName>>,
}

impl Lookups for ClusterLookups<'_> {
    fn service(&self, namespace: &str, name: &str) -> Option<&Service> {
        self.input
            .snapshot
            .services
            .get(&(namespace.into(), name.into()))
    }

    fn secret_keys(&self, namespace: &Name, name: &str) -> Option<&BTreeSet<String>> {
        let name = (namespace.clone(), name.into());
        self.wanted_secrets.borrow_mut().push(name.clone());
        Some(&self.input.snapshot.secrets.get(&name)?.keys)
    }

    fn traefik_object(
        &self,
        kind: &'static str,
        namespace: &str,
        name: &str,
    ) -> Option<&TraefikObject> {
        self.input.snapshot.traefik.get(kind, namespace, name)
    }

    fn default_tls_options(&self) -> Vec<(&Name, &TraefikObject)> {
        self.input.snapshot.traefik.default_tls_options()
    }

    fn is_unlisted(&self, kind: &'static str) -> bool {
        self.input.snapshot.traefik.is_unlisted(kind)
    }

    fn may_serve(&self, namespace: &Name, host: &Host) -> bool {
        self.grants.allows(namespace, host, self.tenants)
    }

    fn is_shared(&self, namespace: &Name, host: &Host) -> bool {
        let permit = self
            .grants
            .permit(Kind::Ingress, namespace, host, self.tenants);
        permit.is_ok_and(|permit| permit.shared_under.is_some())
    }

    fn neighbours(&self, host: &Host) -> &[Neighbour] {
        self.neighbours.on(host)
    }
}

fn context<'a>(input: &'a Input<'a>, lookups: &'a dyn Lookups) -> Context<'a> {
    let settings = &input.settings.ingress;
    Context {
        lookups,
        traefik_namespaces: settings.traefik_namespaces.as_deref(),
        allows_cross_namespace: input.settings.destinations.allow_cross_namespace,
        catch_all_namespaces: &settings.catch_all_namespaces,
        trusts_proxies: settings.trusts_proxies,
        keeps_default_backends: false,
        max_bytes: MAX_INGRESS_BYTES,
    }
}

impl<'a> RouteCompiler<'_, 'a> {
    /// Translates the served Ingresses among `objects`, each namespace apart so that none affects another's paths.
    pub(super) fn translate(
        &mut self,
        objects: &[&'a Arc<Object>],
    ) -> HashMap<ObjectKey, Translated> {
        let ingresses = sources(objects.iter().copied());
        let input = self.resolver.input;
        let tenants = self.resolver.tenants;
        let grants = self.grants;
        let classes = Classes::new(input);
        let mut found = HashMap::<_, Translated>::new();
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (seniority, (object, ingress)) in ingresses.iter().enumerate() {
            if let Some((served, gateway)) = classes.serve(source_of(object, seniority), ingress) {
                found.insert(
                    object.key.clone(),
                    Translated {
                        is_own: served.is_own,
                        gateway: gateway.clone(),
                        ..<_>::default()
                    },
                );
                groups
                    .entry((&object.key.namespace, gateway))
                    .or_default()
                    .push(served);
            }
        }
        let mut lookups = ClusterLookups {
            input,
            tenants,
            grants,
            neighbours: Neighbours::default(),
            wanted_secrets: RefCell::default(),
        };
        lookups.neighbours = Neighbours::of(&classes.on_common_hosts(), &context(input, &lookups));
        let context = context(input, &lookups);
        for group in groups.values() {
            let translate::Translation { drafts, notes } =
                translate::translate(group, &[], &context);
            let key_of = |source: &Source| ingresses[source.seniority].0.key.clone();
            drafts.into_iter().for_each(|draft| {
                found
                    .entry(key_of(&draft.plan.source))
                    .or_default()
                    .drafts
                    .push(draft)
            });
            notes.into_iter().for_each(|(source, note)| {
                found.entry(key_of(&source)).or_default().notes.push(note)
            });
        }
        self.resolver
            .wanted_secrets
            .extend(lookups.wanted_secrets.take());
        found
    }
}
