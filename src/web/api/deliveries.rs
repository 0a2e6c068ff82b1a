//! Dead letters, and deliveries that are still being retried.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Limit, Paging, cursor};
use crate::alert::Alert;
use crate::service::addresses::display_address;
use crate::service::database::Database;
use crate::service::deliverer::Deliverer;
use crate::store::Delivery;
use crate::web::access::Caller;
use crate::web::{HttpResult, Problem};

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum DeliveryState {
    #[default]
    Dead,
    Waiting,
}

#[derive(Deserialize, IntoParams)]
pub struct DeliveryQuery {
    #[serde(default)]
    #[param(inline)]
    state: DeliveryState,
    after: Option<String>,
    #[serde(default)]
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Limit,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Delivery)]
pub struct DeliveryView {
    pub id: u64,
    pub profile: String,
    /// The address, without its secrets.
    pub destination: String,
    pub attempts: u32,
    #[schema(value_type = String, format = DateTime)]
    pub queued: Timestamp,
    pub error: Option<String>,
    /// The alert. For a message to a person, it is the first of its alerts.
    pub alert: Option<Alert>,
    /// The subject of a message to a person.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heading: Option<String>,
}

impl From<Delivery> for DeliveryView {
    fn from(Delivery { seq, destination, attempts, queued, error, profile, alert, message, .. }: Delivery) -> Self {
        let alert = serde_json::from_str(&alert).ok();
        let heading = message.map(|message| message.heading);
        Self { id: seq, profile, destination: display_address(&destination), attempts, queued, error, alert, heading }
    }
}

#[derive(Serialize, ToSchema)]
pub struct DeliveryPage {
    deliveries: Vec<DeliveryView>,
    #[serde(flatten)]
    paging: Paging,
}

/// List dead letters, or the deliveries that are still being tried
#[utoipa::path(get, path = "/v1/deliveries", params(DeliveryQuery), responses((status = 200, body = DeliveryPage)))]
pub async fn list(
    State(database): State<Database>,
    caller: Caller,
    Query(query): Query<DeliveryQuery>,
) -> HttpResult<Json<DeliveryPage>> {
    let after = cursor(query.after.as_deref())?.unwrap_or(0);
    let limit = query.limit.or(100)?;
    let is_dead = query.state == DeliveryState::Dead;
    let mut found =
        database.query(move |store| store.deliveries(caller.owner_filter(), is_dead, after, limit + 1)).await?;
    let paging = Paging::of(&mut found, limit, after, |delivery| delivery.seq);
    Ok(Json(DeliveryPage { deliveries: found.into_iter().map(Into::into).collect(), paging }))
}

fn no_dead_letter(id: i64) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no dead letter {id}"))
}

#[derive(Serialize, ToSchema)]
pub struct Retried {
    retried: usize,
}

async fn requeue(deliverer: &Deliverer, caller: Caller, id: Option<i64>) -> HttpResult<Json<Retried>> {
    let retried = deliverer.retry(caller.owner_filter(), id).await?;
    match id {
        Some(id) if retried == 0 => Err(no_dead_letter(id)),
        _ => Ok(Json(Retried { retried })),
    }
}

/// Queue a dead letter again, or retry a waiting delivery now; either resumes a stopped destination
#[utoipa::path(post, path = "/v1/deliveries/{id}/retry", responses((status = 200, body = Retried)))]
pub async fn retry(
    State(deliverer): State<Arc<Deliverer>>,
    caller: Caller,
    Path(id): Path<i64>,
) -> HttpResult<Json<Retried>> {
    requeue(&deliverer, caller, Some(id)).await
}

/// Queue every dead letter again
#[utoipa::path(post, path = "/v1/deliveries/retry", responses((status = 200, body = Retried)))]
pub async fn retry_all(State(deliverer): State<Arc<Deliverer>>, caller: Caller) -> HttpResult<Json<Retried>> {
    requeue(&deliverer, caller, None).await
}

/// Drop a dead letter; its alerts stay
#[utoipa::path(delete, path = "/v1/deliveries/{id}", responses((status = 204)))]
pub async fn discard(State(database): State<Database>, caller: Caller, Path(id): Path<i64>) -> HttpResult<StatusCode> {
    match database.write(move |store| store.drop_dead_letter(caller.owner_filter(), id)).await? {
        0 => Err(no_dead_letter(id)),
        _ => Ok(StatusCode::NO_CONTENT),
    }
}
