//! What works on files and tables, with no cluster: reading manifests, `explain`, `diff`, `import` and replays.

pub mod import;
pub mod manifests;
pub mod replay;
pub mod report;
