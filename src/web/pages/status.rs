//! The status page, which tells whether an empty inbox means no news or a failure.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use jiff::Timestamp;

use super::{Layout, Page, count, render, sentence};
use crate::service::database::Database;
use crate::service::health::Health;
use crate::web::access::Caller;
use crate::web::api::status::{self, DaemonStatus};

#[derive(Template)]
#[template(path = "status.html")]
struct Status {
    layout: Layout,
    status: DaemonStatus,
}

impl Status {
    fn times(&self) -> [(&str, Option<Timestamp>); 3] {
        let flow = &self.status.flow;
        [
            ("Last item", flow.last_item),
            ("Last alert", flow.last_alert),
            ("Last delivery since the start", flow.last_delivery),
        ]
    }
}

pub async fn status(
    State(database): State<Database>,
    State(health): State<Arc<Health>>,
    caller: Caller,
    layout: Layout,
) -> Page {
    render(&Status { layout, status: status::show(State(database), State(health), caller).await?.0 })
}
