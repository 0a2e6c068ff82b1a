//! Destinations: the addresses at which people receive alerts, each with its schedule.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::{ObjectBuilder, Type};

use super::{JsonBody, apply_patch};
use crate::delivery::channel::{Address, list_channels};
use crate::schedule::DestinationPlan;
use crate::service::addresses::display_address;
use crate::service::database::Database;
use crate::service::destinations::Destinations;
use crate::service::messenger::Messenger;
use crate::store::{Destination, Store};
use crate::web::access::Caller;
use crate::web::{HttpResult, Problem};

const MAX_ALERTS_COUNTED: u32 = 10_000;

#[derive(Serialize, ToSchema)]
#[schema(as = Destination)]
pub struct DestinationView {
    pub id: i64,
    pub owner: Option<String>,
    #[schema(schema_with = channel_schema)]
    pub channel: &'static str,
    /// The address, without its secrets.
    pub address: String,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub plan: DestinationPlan,
    /// How many stories are waiting for the next message. Only the first 10,000 pending alerts are counted.
    pub waiting: usize,
    /// When the next message is due.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub due: Option<Timestamp>,
    /// Why sending is stopped, if the destination rejected a message permanently. Retrying a delivery resumes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stopped: Option<String>,
}

fn channel_schema() -> ObjectBuilder {
    let names = list_channels(|channel| format!("`{}`", channel.name()));
    ObjectBuilder::new().schema_type(Type::String).description(Some(format!("{names}.")))
}

fn view(
    store: &Store,
    Destination { id, owner, address, plan, pace, .. }: Destination,
) -> anyhow::Result<DestinationView> {
    let (owner, preferences) = store.user(owner)?.map(|user| (user.name, user.preferences)).unwrap_or_default();
    let due = store.oldest_notification(id)?.map(|oldest| plan.next_due(oldest, pace, Timestamp::now(), &preferences));
    let channel = address.parse::<Address>().map_or("unknown", |address| address.channel());
    Ok(DestinationView {
        id,
        owner,
        channel,
        address: display_address(&address),
        plan,
        waiting: store.count_pending_stories(id, Some(MAX_ALERTS_COUNTED))?,
        due,
        stopped: store.stop_reason(&address)?,
    })
}

#[derive(Serialize, ToSchema)]
#[schema(as = Destinations)]
pub struct DestinationList {
    pub destinations: Vec<DestinationView>,
}

/// List destinations
#[utoipa::path(get, path = "/v1/destinations", responses((status = 200, body = DestinationList)))]
pub async fn list(State(database): State<Database>, caller: Caller) -> HttpResult<Json<DestinationList>> {
    let all = database.query(move |store| {
        store.destinations(caller.owner_filter())?.into_iter().map(|one| view(store, one)).collect()
    });
    Ok(Json(DestinationList { destinations: all.await? }))
}

/// Add a destination
///
/// Send its `address`, such as `mailto:ann@example.org` or `slack+https://…`, beside the keys of a `DestinationPlan`.
#[utoipa::path(post, path = "/v1/destinations", request_body = Object,
    responses((status = 201, body = DestinationView)))]
pub async fn add(
    State(database): State<Database>,
    State(destination_service): State<Destinations>,
    caller: Caller,
    JsonBody(mut value): JsonBody,
) -> HttpResult<(StatusCode, Json<DestinationView>)> {
    let Some(serde_json::Value::String(address)) = value.as_object_mut().and_then(|fields| fields.remove("address"))
    else {
        return Err(Problem::invalid("a destination needs an `address`, such as mailto:ann@example.org"));
    };
    let plan = apply_patch(&DestinationPlan::default(), &value)?;
    let added = destination_service.add(caller.user.id, &address, plan).await?;
    Ok((StatusCode::CREATED, Json(database.query(move |store| view(store, added)).await?)))
}

/// Update a destination's fields; pausing it drops its pending notifications
#[utoipa::path(patch, path = "/v1/destinations/{id}", request_body = DestinationPlan,
    responses((status = 200, body = DestinationView)))]
pub async fn patch(
    State(database): State<Database>,
    State(destination_service): State<Destinations>,
    caller: Caller,
    Path(id): Path<i64>,
    JsonBody(changes): JsonBody,
) -> HttpResult<Json<DestinationView>> {
    let changed =
        destination_service.change_plan(id, caller.owner_filter(), move |plan| apply_patch(plan, &changes)).await?;
    Ok(Json(database.query(move |store| view(store, changed)).await?))
}

/// Remove a destination and its pending notifications
#[utoipa::path(delete, path = "/v1/destinations/{id}", responses((status = 204)))]
pub async fn delete(
    State(destination_service): State<Destinations>,
    caller: Caller,
    Path(id): Path<i64>,
) -> HttpResult<StatusCode> {
    destination_service.delete(id, caller.owner_filter()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Send a test message now; 502 with the cause if it did not arrive
#[utoipa::path(post, path = "/v1/destinations/{id}/test", responses((status = 204)))]
pub async fn test(
    State(destination_service): State<Destinations>,
    State(messenger): State<Messenger>,
    caller: Caller,
    Path(id): Path<i64>,
) -> HttpResult<StatusCode> {
    let destination = destination_service.get(id, caller.owner_filter()).await?;
    match messenger.send_test(&destination).await? {
        Ok(()) => Ok(StatusCode::NO_CONTENT),
        Err(failure) => {
            Err(Problem::new(StatusCode::BAD_GATEWAY, format!("the test did not arrive: {}", failure.reason)))
        }
    }
}
