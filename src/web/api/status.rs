//! Reports whether items and alerts are flowing, and what is stopped or set aside.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;

use crate::account::Scope;
use crate::service::addresses::display_address;
use crate::service::database::Database;
use crate::service::health::Flow;
use crate::service::health::Health;
use crate::store::{DestinationStop, ProfileFault, Reject};
use crate::web::access::Caller;
use crate::web::{HttpResult, Problem};

const MAX_LISTED: usize = 100;

#[derive(Serialize, ToSchema)]
pub struct DaemonStatus {
    /// Why `/readyz` answers 503, if it does.
    pub trouble: Option<String>,
    #[serde(flatten)]
    pub flow: Flow,
    /// The caller's profiles that could not be evaluated on some items, or are set aside.
    pub faults: Vec<ProfileFault>,
    pub stopped: Vec<StoppedDestination>,
    /// For admins: the latest input that is set aside.
    pub rejects: Vec<Reject>,
    /// For admins: problems with NATS that do not stop the flow of items.
    pub warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct StoppedDestination {
    /// The address, without its secrets.
    pub destination: String,
    pub reason: String,
    /// The id of the dead letter to retry in order to resume the destination.
    pub delivery: u64,
}

/// Say whether items are coming in and alerts going out, and what is set aside or stopped
#[utoipa::path(get, path = "/v1/status", responses((status = 200, body = DaemonStatus)))]
pub async fn show(
    State(database): State<Database>,
    State(health): State<Arc<Health>>,
    caller: Caller,
) -> HttpResult<Json<DaemonStatus>> {
    let owner = caller.owner_filter();
    let is_admin = caller.has(Scope::Admin);
    let found = database.query(move |store| {
        let rejects = if is_admin { store.rejects(MAX_LISTED)? } else { Vec::new() };
        Ok((store.profile_faults(owner, MAX_LISTED)?, store.stopped_destinations(owner)?, rejects))
    });
    let (faults, stops, rejects) = found.await?;
    let stopped = |DestinationStop { delivery, destination, reason }| StoppedDestination {
        destination: display_address(&destination),
        reason,
        delivery,
    };
    let stopped = stops.into_iter().take(MAX_LISTED).map(stopped).collect();
    let warnings = if is_admin { health.nats_warnings() } else { Vec::new() };
    Ok(Json(DaemonStatus {
        trouble: health.why_not_ready(),
        flow: health.flow().await?,
        faults,
        stopped,
        rejects,
        warnings,
    }))
}

fn no_reject(id: i64) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no reject {id}"))
}

/// Download an item or a message that is set aside, to send it again
#[utoipa::path(get, path = "/v1/rejects/{id}",
    responses((status = 200, body = String, content_type = "application/octet-stream")))]
pub async fn reject(State(database): State<Database>, Path(id): Path<i64>) -> HttpResult<impl IntoResponse> {
    let payload = database.query(move |store| store.reject_payload(id)).await?.ok_or_else(|| no_reject(id))?;
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], payload))
}

/// Drop an item or a message that is set aside
#[utoipa::path(delete, path = "/v1/rejects/{id}", responses((status = 204)))]
pub async fn discard(State(database): State<Database>, Path(id): Path<i64>) -> HttpResult<StatusCode> {
    let existed = database.write(move |store| store.delete_reject(id)).await?;
    if existed { Ok(StatusCode::NO_CONTENT) } else { Err(no_reject(id)) }
}
