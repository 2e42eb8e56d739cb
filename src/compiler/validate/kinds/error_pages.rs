//! `errorPages`

use super::policy::header_value;
use super::port::port;
use crate::api;
use crate::compiler::validate::faults::Faults;
use crate::compiler::validate::plugin_use::{PageServiceUse, PluginUse};
use crate::model::{BasePath, ErrorPage, Filter, HTML_UTF8, PageSource, STATUS_PLACEHOLDER};

pub fn error_pages(specs: &[api::ErrorPage], used: &mut PluginUse, faults: &mut Faults) -> Filter {
    faults.at_most("errorPages", specs.len(), 16);
    let pages = specs
        .iter()
        .enumerate()
        .filter_map(|(at, spec)| page(at, spec, used, faults));
    Filter::ErrorPages(pages.collect())
}

fn page(
    at: usize,
    spec: &api::ErrorPage,
    used: &mut PluginUse,
    faults: &mut Faults,
) -> Option<ErrorPage> {
    let field = format!("errorPages[{at}]");
    faults.at_most(format_args!("{field}.status"), spec.status.len(), 200);
    if spec.status.is_empty() {
        faults.add(
            format_args!("{field}.status"),
            "is empty; list the statuses, as in [404, 503]",
        );
    }
    let statuses = spec.status.iter().enumerate();
    let statuses = statuses
        .map(|(at, status)| faults.number(format_args!("{field}.status[{at}]"), *status, 400..=599))
        .collect();
    let mut content_type = spec
        .content_type
        .as_ref()
        .and_then(|text| faults.parse(format_args!("{field}.contentType"), text, 4096, media_type));
    let source = match (&spec.body, &spec.service, &spec.port) {
        (Some(body), None, None) if spec.path.is_none() => {
            content_type.get_or_insert_with(|| HTML_UTF8.into());
            PageSource::Body(
                faults.parse(format_args!("{field}.body"), body, 32_768, |text| {
                    Ok(text.into())
                })?,
            )
        }
        (None, Some(service), Some(written)) => {
            used.page_services.push(PageServiceUse {
                page: at,
                name: faults.service(format_args!("{field}.service"), service, "port"),
                port: port(&format!("{field}.port"), written, faults),
            });
            let path = spec.path.as_deref().unwrap_or("/");
            PageSource::Service {
                found: None,
                path: faults.parse(format_args!("{field}.path"), path, 255, page_path)?,
            }
        }
        _ => {
            faults.add(
                field,
                "needs either body, or service and port; give one of the two forms",
            );
            return None;
        }
    };
    Some(ErrorPage {
        statuses,
        content_type,
        source,
        from_backend: spec.from_backend == Some(true),
    })
}

fn media_type(text: &str) -> Result<String, String> {
    let text = header_value(text)?;
    match text.parse::<mime::Mime>() {
        Ok(parsed) if parsed.subtype() != mime::STAR && !parsed.subtype().as_str().is_empty() => {
            Ok(text)
        }
        _ => Err(format!(
            "{text:?} is not a media type; write one such as text/html or application/json"
        )),
    }
}

fn page_path(text: &str) -> Result<String, String> {
    if !text.starts_with('/') {
        return Err(format!(
            "{text:?} does not start with /; write one such as /errors/{STATUS_PLACEHOLDER}.html"
        ));
    }
    Ok(BasePath::parse_whole(text)?.replace("%7Bstatus%7D", STATUS_PLACEHOLDER))
}
