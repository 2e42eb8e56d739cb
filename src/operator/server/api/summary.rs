//! An explanation in the lines that the command prints.

use super::operation::{ApiResult, Call};
use super::routing::{self, Question};
use crate::offline::report::Summary;

pub async fn explain(call: Call<Question>) -> ApiResult<Summary> {
    let explanation = routing::explain(call).await?.data.0;
    Ok(Summary::of(&explanation).into())
}
