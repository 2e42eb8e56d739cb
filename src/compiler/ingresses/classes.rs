//! Which Ingresses are ours to serve, by their classes.

use std::{collections::HashMap, sync::Arc};

use crate::api::foreign::ingress::ClassParameters;
use crate::compiler::Input;
use crate::compiler::translate::{CONTROLLER, Dialect, Loss, NginxConfig, Note, Served, Source};
use crate::compiler::validate::{Checked, Ingress, IngressClass};
use crate::model::{Kind, ObjectKey};

/// The IngressClass that the chart makes.
pub const USUAL_CLASS: &str = "pointsman";

pub(super) struct Classes<'a> {
    input: &'a Input<'a>,
    known: HashMap<&'a str, &'a IngressClass>,
    default: Option<&'a str>,
    /// Offline, this stands in for the chart's IngressClass.
    usual: IngressClass,
    nginx: Option<NginxConfig>,
}

impl<'a> Classes<'a> {
    pub fn new(input: &'a Input<'a>) -> Self {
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
    pub fn serve(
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
                is_imported: false,
                is_held: false,
                config,
                objection,
            },
            gateway,
        ))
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
