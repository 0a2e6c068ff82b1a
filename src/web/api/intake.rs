//! Items and feedback in.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use tokio::task::spawn_blocking;
use utoipa::{IntoParams, ToSchema};

use crate::alert::Alert;
use crate::daemon::PATIENCE;
use crate::input::{Hints, Shape, read_all};
use crate::item::Item;
use crate::profile::Feedback;
use crate::text::encoding;
use crate::web::access::Caller;
use crate::web::{Answer, MAX_BODY, Problem, Shared};

/// A body of a million bad lines does not get a million reasons.
const MOST_REFUSED: usize = 1000;

#[derive(Default, Serialize, ToSchema)]
pub struct Receipt {
    accepted: usize,
    refused: Vec<Refused>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Alert>>)]
    alerts: Option<Vec<Box<RawValue>>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct Refused {
    index: usize,
    reason: String,
}

impl Receipt {
    /// Fails, with the first one's status, if everything was refused.
    fn of<T>(outcomes: impl Iterator<Item = Result<T, Problem>>, body: &[u8]) -> Answer<(Self, Vec<T>)> {
        if body.trim_ascii().is_empty() {
            return Err(Problem::invalid("the request has no body"));
        }
        let (mut receipt, mut accepted, mut first) = (Self::default(), Vec::new(), None);
        for (index, outcome) in outcomes.enumerate() {
            match outcome {
                Ok(value) => accepted.push(value),
                Err(problem) if receipt.refused.len() < MOST_REFUSED => {
                    receipt.refused.push(Refused { index, reason: problem.detail.clone() });
                    first.get_or_insert(problem);
                }
                Err(_) => receipt.warnings = vec![format!("only the first {MOST_REFUSED} refusals are listed")],
            }
        }
        receipt.accepted = accepted.len();
        match first.filter(|_| accepted.is_empty()) {
            Some(first) => Err(Problem { more: json!(receipt), ..first }),
            None => Ok((receipt, accepted)),
        }
    }
}

pub fn hints(headers: &HeaderMap) -> Hints {
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    Hints {
        shape: Shape::of_media_type(media_type),
        encoding: encoding::declared(media_type.as_bytes()),
        name: None,
        limit: Some(MAX_BODY),
    }
}

/// Send an item, an array of them, JSON Lines or a table
///
/// 200 comes after the commit, with the alerts. With NATS, 202 comes once the stream has them.
#[utoipa::path(post, path = "/v1/items", request_body = Value,
    responses((status = 200, body = Receipt), (status = 202, body = Receipt)))]
pub async fn items(State(daemon): Shared, headers: HeaderMap, body: Bytes) -> Answer<(StatusCode, Json<Receipt>)> {
    if let Some(why) = daemon.cannot_take_items() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why));
    }
    let (mapping, room) = (daemon.mapping.clone(), daemon.nats.as_ref().map(|nats| nats.max_payload()));
    let read = move || {
        let (records, warning) = read_all(&body, hints(&headers), &mapping);
        let fits = |item: Item| match room.filter(|room| item.to_json().len() > *room) {
            Some(room) => Err(format!(
                "the item is over the limit of {room} bytes that NATS takes; raise the server's max_payload"
            )),
            None => Ok(item),
        };
        let problem = |reason: String| {
            Problem::new(
                if reason.contains("is over the limit") {
                    StatusCode::PAYLOAD_TOO_LARGE
                } else {
                    StatusCode::BAD_REQUEST
                },
                reason,
            )
        };
        let (mut receipt, items) = Receipt::of(
            records.into_iter().map(|record| record.into_item(&mapping).and_then(fits).map_err(problem)),
            &body,
        )?;
        receipt.warnings.extend(warning.into_iter().chain(items.iter().find_map(Item::date_warning)));
        Answer::Ok((receipt, items))
    };
    let (mut receipt, items) = spawn_blocking(read).await.map_err(anyhow::Error::from)??;
    if let Some(nats) = &daemon.nats {
        nats.publish_items(items.iter().map(Item::to_json).collect(), false).await?;
        return Ok((StatusCode::ACCEPTED, Json(receipt)));
    }
    let taken = daemon.take_items(items, false).await?;
    receipt.warnings.extend(taken.set_aside.into_iter().map(|(_, why)| why));
    receipt.alerts = Some(super::alerts::raw(taken.alerts)?);
    Ok((StatusCode::OK, Json(receipt)))
}

#[derive(Deserialize, IntoParams)]
pub struct Wait {
    /// Answer only once the retrained profiles are in force.
    #[serde(default)]
    wait: bool,
}

/// Judge an item, or send an array of judgements
#[utoipa::path(post, path = "/v1/feedback", params(Wait), request_body = Feedback, responses((status = 200, body = Receipt)))]
pub async fn feedback(
    State(daemon): Shared,
    caller: Caller,
    Query(Wait { wait }): Query<Wait>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer<Json<Receipt>> {
    let (records, _) = read_all(&body, Hints { shape: Some(Shape::Json), ..hints(&headers) }, &daemon.mapping);
    let outcomes = daemon.take_feedback(records, caller.only(), PATIENCE).await?;
    let (receipt, profiles) = Receipt::of(outcomes.into_iter().map(|outcome| outcome.map_err(Problem::from)), &body)?;
    if wait {
        daemon.trained(profiles).await?;
    }
    Ok(Json(receipt))
}
