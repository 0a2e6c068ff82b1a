//! Items and feedback in.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use tidings_formats::{Batches, Hints, InputFormat, Record, read_all};
use tidings_match::item::{Item, Mapping};
use tidings_match::text::encoding;
use tokio::sync::Semaphore;
use tokio::task::block_in_place;
use utoipa::{IntoParams, ToSchema};

use crate::alert::Alert;
use crate::nats::Nats;
use crate::profile::Feedback;
use crate::service::stream_progress::ITEM_WAIT;
use crate::web::access::Caller;
use crate::web::{Answer, MAX_BODY, Problem, Shared};

/// A body of a million bad lines does not get a million reasons.
const MOST_REFUSED: usize = 1000;
const MOST_ALERT_BYTES: usize = 128 << 20;
/// Requests take turns at this, a batch at a time, so that a large one holds up a small one only briefly.
static TURNS: Semaphore = Semaphore::const_new(8);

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
    #[serde(skip)]
    first_problem: Option<Problem>,
}

#[derive(Serialize, ToSchema)]
struct Refused {
    index: usize,
    reason: String,
}

impl Receipt {
    fn refuse(&mut self, index: usize, problem: Problem) {
        if self.refused.len() < MOST_REFUSED {
            self.refused.push(Refused { index, reason: problem.detail.clone() });
            self.first_problem.get_or_insert(problem);
        } else {
            self.warn(format!("only the first {MOST_REFUSED} refusals are listed"));
        }
    }

    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    /// Fails, with the first refusal's status, if everything was refused.
    fn finish(mut self) -> Answer<Json<Self>> {
        self.refused.sort_by_key(|refused| refused.index);
        match self.first_problem.take().filter(|_| self.accepted == 0) {
            Some(first) => Err(Problem { more: json!(self), ..first }),
            None => Ok(Json(self)),
        }
    }
}

fn need_content(body: &[u8]) -> Answer<()> {
    if body.trim_ascii().is_empty() { Err(Problem::invalid("the request has no body")) } else { Ok(()) }
}

/// `room` is the most that NATS takes, if the item is to go there.
fn read_item(record: Record, mapping: &Mapping, room: Option<usize>) -> Answer<Item> {
    let item = record.into_item(mapping).map_err(|reason| {
        Problem::new(
            if reason.is_over_limit() { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST },
            reason,
        )
    })?;
    match room.filter(|room| item.to_json().len() > *room) {
        Some(room) => Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the item is over the limit of {room} bytes that NATS takes; raise the server's max_payload"),
        )),
        None => Ok(item),
    }
}

pub fn hints(headers: &HeaderMap) -> Hints {
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    Hints {
        format: InputFormat::from_media_type(media_type),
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
pub async fn items(State(app): Shared, headers: HeaderMap, body: Bytes) -> Answer<(StatusCode, Json<Receipt>)> {
    if let Some(why) = app.health.why_not_accepting() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why));
    }
    need_content(&body)?;
    let (stream, mut batches) = (app.intake.item_stream(), Batches::new(&body, hints(&headers), app.intake.mapping()));
    let (mut receipt, mut alerts, mut alert_bytes, mut count) = (Receipt::default(), Vec::new(), 0, 0);
    let mut date_warning = None;
    loop {
        let _turn = TURNS.acquire().await.map_err(anyhow::Error::from)?;
        let (mut indexes, mut items, first) = (Vec::new(), Vec::new(), count);
        block_in_place(|| {
            for record in batches.next().unwrap_or_default().0 {
                match read_item(record, app.intake.mapping(), stream.map(Nats::max_payload)) {
                    Ok(item) => {
                        indexes.push(count);
                        items.push(item);
                    }
                    Err(problem) => receipt.refuse(count, problem),
                }
                count += 1;
            }
        });
        if count == first {
            break;
        }
        receipt.accepted += items.len();
        date_warning = date_warning.or_else(|| items.iter().find_map(Item::date_warning));
        let taken = app.intake.accept(items, false).await?;
        for (at, why) in taken.set_aside {
            receipt.accepted -= 1;
            receipt.refuse(indexes[at], Problem::new(StatusCode::INTERNAL_SERVER_ERROR, why));
        }
        for alert in taken.alerts {
            alert_bytes += alert.len();
            alerts.extend((alert_bytes <= MOST_ALERT_BYTES).then_some(alert));
        }
    }
    receipt.warnings.extend(batches.warning.into_iter().chain(date_warning));
    if app.intake.has_nats() {
        return Ok((StatusCode::ACCEPTED, receipt.finish()?));
    }
    if alert_bytes > MOST_ALERT_BYTES {
        receipt.warn(format!("only the first {} alerts are listed; GET /v1/alerts has them all", alerts.len()));
    }
    let Json(receipt) = receipt.finish()?;
    Ok((StatusCode::OK, Json(Receipt { alerts: Some(super::alerts::raw(alerts)?), ..receipt })))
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
    State(app): Shared,
    caller: Caller,
    Query(Wait { wait }): Query<Wait>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer<Json<Receipt>> {
    need_content(&body)?;
    let hints = Hints { format: Some(InputFormat::Json), ..hints(&headers) };
    let (records, _) = block_in_place(|| read_all(&body, hints, app.intake.mapping()));
    let (mut receipt, mut profiles) = (Receipt::default(), Vec::new());
    for (index, outcome) in app.feedback.accept(records, caller.only(), ITEM_WAIT).await?.into_iter().enumerate() {
        match outcome {
            Ok(profile) => profiles.push(profile),
            Err(refusal) => receipt.refuse(index, refusal.into()),
        }
    }
    receipt.accepted = profiles.len();
    let receipt = receipt.finish()?;
    if wait {
        app.inspector.wait_for_training(profiles).await?;
    }
    Ok(receipt)
}
