//! An object of the input that routes requests.

use serde::Deserialize;
use serde_json::Value;

use crate::api::foreign::traefik::IngressRoute;
use crate::compiler::validate::{CLASS_ANNOTATION, Ingress, spec_of};
use crate::model::{Fault, Kind, Name};
use crate::offline::manifests::{Finding, Origin, Severity};

pub struct Original {
    pub namespace: Name,
    pub name: Name,
    pub value: Value,
    pub origin: Origin,
}

pub fn annotated_spec(kind: Kind, object: &Value) -> Value {
    spec_of(
        kind,
        object["spec"].clone(),
        object["metadata"]["annotations"].as_object(),
    )
}

impl Original {
    pub fn kind(&self) -> &str {
        self.value["kind"].as_str().unwrap_or_default()
    }

    pub fn created(&self) -> Option<&str> {
        self.value["metadata"]["creationTimestamp"].as_str()
    }

    pub fn annotated_class(&self) -> Option<&str> {
        self.value["metadata"]["annotations"][CLASS_ANNOTATION].as_str()
    }

    pub fn ingress(&self) -> Ingress {
        Ingress::read(&annotated_spec(Kind::Ingress, &self.value))
    }

    pub fn ingress_route(&self) -> IngressRoute {
        IngressRoute::deserialize(&self.value["spec"]).unwrap_or_default()
    }

    pub fn finding(
        &self,
        severity: Severity,
        reason: impl ToString,
        field: &str,
        message: &str,
    ) -> Finding {
        let finding = Finding::of_fault(severity, reason, &Fault::new(field, message));
        // No snippet: an annotation can hold anything.
        finding
            .named(self.kind(), &self.namespace, &self.name)
            .in_file(&self.origin.source.name, self.origin.line_of(field))
    }

    pub fn left_out(&self, field: &str, why: &str) -> Finding {
        self.finding(Severity::Error, "LeftOut", field, why)
    }
}
