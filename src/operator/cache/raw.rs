//! Reads an object so leniently that no stored object can stop a watch.

use std::{borrow::Cow, cell::LazyCell, collections::BTreeMap, sync::Arc};

use chrono::DateTime;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ManagedFieldsEntry, Time};
use kube::api::{ApiResource, ObjectMeta};
use kube::core::DynamicResourceScope;
use serde::{Deserialize, Deserializer, de::IgnoredAny};
use serde_json::{Map, Value, value::RawValue};

use crate::api::{HAND_OVER_ANNOTATION, Status};
use crate::compiler::translate::TraefikObject;
use crate::compiler::validate::{Outline, spec_of};
use crate::compiler::{Object, panics};
use crate::model::{AllowFrom, Fault, Kind, ObjectKey};
use crate::operator::view::{Detail, Edit, INTENDED_ANNOTATION, Observed};

/// Spec and status stay text here, so that even JSON nested too deeply to parse gets through.
#[derive(Clone, Debug, Deserialize)]
pub struct Raw {
    #[serde(deserialize_with = "lean_metadata")]
    metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// An entry of `managedFields`, without the fields' names, which are most of an object's bytes.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Writer {
    manager: Option<String>,
    time: Option<Time>,
    #[serde(default)]
    fields_v1: WrittenParts,
}

#[derive(Default, Deserialize)]
struct WrittenParts {
    #[serde(rename = "f:spec")]
    spec: Option<IgnoredAny>,
    #[serde(rename = "f:metadata", default)]
    metadata: WrittenMetadata,
}

#[derive(Default, Deserialize)]
struct WrittenMetadata {
    #[serde(rename = "f:annotations")]
    annotations: Option<IgnoredAny>,
}

/// Of `managedFields`, it keeps the last writer of the spec or of annotations.
fn lean_metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Lean {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        creation_timestamp: Option<Time>,
        deletion_timestamp: Option<Time>,
        finalizers: Option<Vec<String>>,
        annotations: Option<BTreeMap<String, String>>,
        managed_fields: Option<Vec<Writer>>,
    }
    let mut lean = Lean::deserialize(deserializer)?;
    lean.annotations
        .iter_mut()
        .for_each(|all| drop(all.remove("kubectl.kubernetes.io/last-applied-configuration")));
    let mut writers = lean.managed_fields.unwrap_or_default();
    writers.retain(|it| it.fields_v1.spec.is_some() || it.fields_v1.metadata.annotations.is_some());
    let last_writer = writers
        .into_iter()
        .max_by_key(|it| (it.time.clone(), it.fields_v1.spec.is_some()));
    Ok(ObjectMeta {
        managed_fields: last_writer.map(|Writer { manager, time, .. }| {
            vec![ManagedFieldsEntry {
                manager,
                time,
                ..Default::default()
            }]
        }),
        name: lean.name,
        namespace: lean.namespace,
        uid: lean.uid,
        resource_version: lean.resource_version,
        generation: lean.generation,
        creation_timestamp: lean.creation_timestamp,
        deletion_timestamp: lean.deletion_timestamp,
        finalizers: lean.finalizers,
        annotations: lean.annotations,
        ..ObjectMeta::default()
    })
}

impl Raw {
    pub fn key(&self, kind: Kind) -> ObjectKey {
        let ObjectMeta {
            namespace, name, ..
        } = &self.metadata;
        ObjectKey::new(
            kind,
            namespace.as_deref().unwrap_or_default(),
            name.as_deref().unwrap_or_default(),
        )
    }

    pub fn resource_version(&self) -> &str {
        self.metadata
            .resource_version
            .as_deref()
            .unwrap_or_default()
    }

    pub fn has_address(&self) -> bool {
        let status = self
            .status
            .as_ref()
            .and_then(|status| serde_json::from_str::<Status>(status.get()).ok());
        status.is_some_and(|status| status.address.is_some())
    }

    pub fn traefik_object(&self) -> TraefikObject {
        let allow_from = self
            .metadata
            .annotations
            .as_ref()
            .and_then(|all| all.get(AllowFrom::ANNOTATION));
        let spec = self.spec.as_ref().map_or("null", |spec| spec.get());
        let read =
            |spec| TraefikObject::new(spec, AllowFrom::parse(allow_from.map(String::as_str)));
        // One that cannot be read closes the paths that name it.
        panics::catch(|| read(spec)).unwrap_or_else(|_| read(""))
    }

    /// `known` is kept if it is this very generation, which spares validating it again.
    pub fn observe(self, key: ObjectKey, known: Option<&Arc<Object>>) -> Observed {
        let Self {
            mut metadata,
            spec,
            status,
        } = self;
        let uid = metadata.uid.as_deref().unwrap_or_default();
        let generation = metadata.generation.unwrap_or_default();
        let kind = key.kind;
        let detailed = matches!(key.kind, Kind::Domain | Kind::Plugin);
        let parsed = LazyCell::new(|| {
            let spec = spec
                .as_ref()
                .map_or(Ok(Value::Null), |spec| serde_json::from_str(spec.get()))?;
            let annotations = metadata
                .annotations
                .iter()
                .flatten()
                .map(|(name, text)| (name.clone(), text.as_str().into()));
            Ok::<_, serde_json::Error>(if kind.is_own() {
                spec
            } else {
                spec_of(kind, spec, Some(&annotations.collect()))
            })
        });
        // An edit of annotations makes no new generation.
        let has_same_spec = |known: &Object| {
            kind.is_own()
                || parsed
                    .as_ref()
                    .is_ok_and(|spec| *spec.to_string() == *known.spec)
        };
        let known = known.filter(|known| {
            *known.uid == *uid && known.generation == generation && has_same_spec(known)
        });
        let object = known.cloned().unwrap_or_else(|| {
            let created = metadata
                .creation_timestamp
                .as_ref()
                .map_or(0, |time| time.0.as_second());
            let mut object = Object::new(
                key,
                uid,
                generation,
                created,
                parsed.as_ref().unwrap_or(&Value::Null),
            );
            if let Err(error) = &*parsed {
                object.checked = Err(vec![Fault::new(
                    "spec",
                    format!("cannot be read ({error}); nest it less deeply"),
                )]);
                let shallow = spec
                    .as_deref()
                    .map_or(Value::Null, |spec| pruned(spec, OUTLINE_DEPTH));
                let outline = panics::catch(|| Outline::read(&object.key, &shallow));
                object.outline = outline.ok().flatten().map(Box::new);
            }
            Arc::new(object)
        });
        drop(parsed);
        metadata
            .annotations
            .iter_mut()
            .for_each(|all| all.retain(|name, _| name.starts_with("pointsman.dev/")));
        let status = status.as_ref().map_or("{}", |status| status.get());
        let resource_version = metadata
            .resource_version
            .as_deref()
            .unwrap_or_default()
            .into();
        let hand_over_to = metadata
            .annotations
            .as_ref()
            .and_then(|all| Some(all.get(HAND_OVER_ANNOTATION)?.trim().into()));
        let writer = metadata
            .managed_fields
            .take()
            .and_then(|mut writers| writers.pop())
            .unwrap_or_default();
        let intended = metadata
            .annotations
            .as_ref()
            .and_then(|all| all.get(INTENDED_ANNOTATION));
        let edit = Edit {
            manager: writer.manager.map(Into::into),
            time: writer
                .time
                .and_then(|time| DateTime::from_timestamp(time.0.as_second(), 0)),
            intended: intended.map(|value| value.as_str().into()),
        };
        let detail = detailed.then(|| {
            let mut status: Map<String, Value> = serde_json::from_str(status).unwrap_or_default();
            status.retain(|field, _| {
                !["conditions", "observedGeneration", "lastAccepted"].contains(&field.as_str())
            });
            Box::new(Detail { metadata, status })
        });
        Observed {
            object,
            edit,
            resource_version,
            hand_over_to,
            status: Arc::new(
                serde_json::from_str::<Status>(if kind.is_own() { status } else { "{}" })
                    .unwrap_or_default(),
            ),
            foreign_status: (!kind.is_own()).then(|| status.into()),
            detail,
        }
    }
}

/// Deep enough for every field of a spec but a plugin's config.
const OUTLINE_DEPTH: usize = 6;

/// `json` with null in place of all that lies below `depth`.
fn pruned(json: &RawValue, depth: usize) -> Value {
    let Some(below) = depth.checked_sub(1) else {
        return Value::Null;
    };
    if let Ok(fields) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json.get()) {
        fields
            .into_iter()
            .map(|(name, field)| (name, pruned(field, below)))
            .collect()
    } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json.get()) {
        items.into_iter().map(|item| pruned(item, below)).collect()
    } else {
        serde_json::from_str(json.get()).unwrap_or_default()
    }
}

impl kube::Resource for Raw {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        Cow::from(&resource.kind)
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        Cow::from(&resource.group)
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        Cow::from(&resource.version)
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        Cow::from(&resource.plural)
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
