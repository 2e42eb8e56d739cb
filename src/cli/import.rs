//! `pointsman import`

use std::{path::PathBuf, process::ExitCode};

use clap::Args;
use serde_json::json;

use super::flags::{NamespaceFlag, NginxConfigFlag, PermissionFlags, TraefikNamespacesFlag};
use super::output::{self, Format, count};
use crate::offline::import::{Imported, Input, USUAL_CLASSES, to_yaml};
use crate::offline::manifests::Reader;

#[derive(Args)]
pub struct Import {
    /// A file, a folder, or - for standard input; may be repeated. Include the Services and Middlewares
    #[arg(
        short,
        long = "filename",
        env = "POINTSMAN_FILENAME",
        value_name = "PATH",
        required = true
    )]
    files: Vec<PathBuf>,
    #[command(flatten)]
    namespace: NamespaceFlag,
    /// text is YAML; json is a List that also holds the findings
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    /// The classes whose routes this gateway may serve; others may be private, and are written disabled
    #[arg(long, env = "POINTSMAN_INGRESS_CLASSES", value_name = "CLASSES", value_delimiter = ',', default_values = USUAL_CLASSES)]
    ingress_classes: Vec<String>,
    #[command(flatten)]
    nginx: NginxConfigFlag,
    #[command(flatten)]
    traefik: TraefikNamespacesFlag,
    #[command(flatten)]
    permissions: PermissionFlags,
}

impl Import {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut input = Input::default();
        let mut reader = Reader::default();
        reader.paths(&self.files, &mut |document| {
            input.add(document, self.namespace.or_default());
            Ok(())
        })?;
        let skipped = reader.finish()?;
        let mut settings = self.permissions.settings();
        settings.ingress.classes = self.ingress_classes;
        settings.ingress.nginx_config = self.nginx.name();
        settings.ingress.traefik_namespaces = self.traefik.namespaces();
        if !self.nginx.is_given() && input.has_nginx_ingresses() {
            output::note(NginxConfigFlag::UNREAD);
        }
        output::note(FORWARDING);
        let Imported {
            objects,
            mut findings,
        } = input.convert(&settings)?;
        findings.extend(skipped);
        match self.output {
            Format::Json => output::json(
                &json!({"apiVersion": "v1", "kind": "List", "items": objects, "findings": findings}),
            )?,
            Format::Text => {
                let text = to_yaml(&objects)?;
                output::exact(|out| out.write_all(text.as_bytes()))?;
            }
        }
        output::aside(|out| {
            findings
                .iter()
                .try_for_each(|finding| finding.write_text(out))?;
            let read = count(input.len(), "object");
            let written = count(objects.len(), "object");
            writeln!(
                out,
                "{read} became {written}, with {} to review",
                count(findings.len(), "finding")
            )
        });
        Ok(output::exit_code(
            findings.iter().any(|finding| finding.reason != "Ignored"),
        ))
    }
}

/// It holds for every Route, so it is no finding.
const FORWARDING: &str = "a Route tells its backend of the client in X-Forwarded-For, -Host and -Proto, and sends no X-Real-IP \
    or X-Request-ID; an Ingress that is served as it stands keeps all of its controller's headers and defaults";
