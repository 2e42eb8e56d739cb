//! Snippets of nginx's config. Their common forms become fixed rules, and any other closes its paths.

mod access;
mod conditions;
mod headers;
mod reader;
mod returns;
mod scope;
mod syntax;

pub use conditions::LocationMatch;
pub use headers::{request_edit, response_edit};
pub use reader::{Level, Snippet, auth_headers};
pub use returns::{is_url, redirects};
pub use scope::Scope;
