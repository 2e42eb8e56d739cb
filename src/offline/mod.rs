//! What works on files and tables, with no cluster: reading manifests, `explain`, `diff` and `import`.

pub mod import;
pub mod manifests;
pub mod report;
