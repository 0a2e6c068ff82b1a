//! Alerts for programs, by polling or as server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio_util::sync::CancellationToken;
use tracing::error;
use utoipa::{IntoParams, ToSchema};

use super::{Limit, Paging, cursor};
use crate::alert::Alert;
use crate::service::database::Database;
use crate::service::signals::Signals;
use crate::store::{AlertFilter, Store, StoredAlert};
use crate::web::HttpResult;
use crate::web::access::Caller;

/// How often an idle stream checks that its token is still valid.
const TOKEN_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const STREAM_BATCH_SIZE: usize = 500;

/// Wraps stored alerts, which are JSON already, so that they are sent without being serialized again.
pub fn raw(alerts: impl IntoIterator<Item = String>) -> anyhow::Result<Vec<Box<RawValue>>> {
    Ok(alerts.into_iter().map(RawValue::from_string).collect::<Result<_, _>>()?)
}

#[derive(Deserialize, IntoParams)]
pub struct AlertQuery {
    profile: Option<String>,
    after: Option<String>,
    /// If `after` is absent, start this many alerts before the end.
    last: Option<u32>,
    #[serde(default)]
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Limit,
}

impl AlertQuery {
    fn filter(&self, caller: &Caller) -> AlertFilter {
        AlertFilter {
            owner: caller.owner_filter(),
            profile: self.profile.clone().filter(|profile| !profile.is_empty()),
        }
    }
}

/// Returns the cursor after which a listing or a stream starts.
fn start_cursor(store: &Store, filter: &AlertFilter, after: Option<u64>, last: Option<u32>) -> anyhow::Result<u64> {
    // A profile may have been deleted and created again. Only a caller with a cursor sees the earlier one's alerts.
    let first = filter.profile.as_ref().map_or(Ok(0), |profile| store.profile_start(profile))?;
    match (after, last) {
        (None, Some(last)) => Ok(store.cursor_before_last(last as usize, filter)?.max(first)),
        (None | Some(0), _) => Ok(first),
        (Some(after), _) => Ok(after),
    }
}

#[derive(Serialize, ToSchema)]
pub struct AlertPage {
    #[schema(value_type = Vec<Alert>)]
    alerts: Vec<Box<RawValue>>,
    #[serde(flatten)]
    paging: Paging,
}

/// List alerts, oldest first
#[utoipa::path(get, path = "/v1/alerts", params(AlertQuery), responses((status = 200, body = AlertPage)))]
pub async fn list(
    State(database): State<Database>,
    caller: Caller,
    Query(query): Query<AlertQuery>,
) -> HttpResult<Json<AlertPage>> {
    let after = cursor(query.after.as_deref())?;
    let limit = query.limit.or(100)?;
    let filter = query.filter(&caller);
    let page = database.query(move |store| {
        let after = start_cursor(store, &filter, after, query.last)?;
        let mut alerts = store.alerts_after(after, &filter, limit + 1)?;
        let paging = Paging::of(&mut alerts, limit, after, |alert| alert.seq);
        Ok(AlertPage { alerts: raw(alerts.into_iter().map(|alert| alert.json))?, paging })
    });
    Ok(Json(page.await?))
}

/// Follow alerts as server-sent events
///
/// Each event's data is an alert, and its id a cursor. The stream starts after `Last-Event-ID`, or else
/// after `after`, or else now.
#[utoipa::path(get, path = "/v1/alerts/stream", params(AlertQuery),
    responses((status = 200, body = String, content_type = "text/event-stream")))]
pub async fn stream(
    State(database): State<Database>,
    State(signals): State<Signals>,
    State(stopping): State<CancellationToken>,
    caller: Caller,
    headers: HeaderMap,
    Query(query): Query<AlertQuery>,
) -> HttpResult<Sse<impl Stream<Item = Result<Event, Infallible>>>> {
    let resumed = headers.get("last-event-id").map(|id| id.to_str().unwrap_or("?")).filter(|id| !id.is_empty());
    let after = cursor(resumed.or(query.after.as_deref()))?;
    let filter = query.filter(&caller);
    let start_filter = filter.clone();

    let after = database.query(move |store| start_cursor(store, &start_filter, after, query.last.or(Some(0)))).await?;
    let batches = stream::unfold((after, signals.alerts.subscribe()), move |(after, mut new_alerts)| {
        let database = database.clone();
        let caller = caller.clone();
        let filter = filter.clone();
        async move {
            new_alerts.mark_unchanged();
            let found = database.query(move |store| {
                let end = store.last_alert()?;
                let alerts = store.alerts_after(after, &filter, STREAM_BATCH_SIZE)?;
                Ok(caller.is_still_authenticated(store)?.then_some((end, alerts)))
            });
            let (end, alerts) = match found.await {
                Ok(Some(batch)) => batch,
                Ok(None) => return None,
                Err(error) => {
                    error!("a stream of alerts was cut off: {error:#}");
                    return None;
                }
            };
            if alerts.is_empty() {
                _ = tokio::time::timeout(TOKEN_CHECK_INTERVAL, new_alerts.changed()).await;
            }
            let after = alerts.last().map_or(end.max(after), |alert| alert.seq);
            Some((stream::iter(alerts), (after, new_alerts)))
        }
    });
    let event = |alert: StoredAlert| Event::default().id(alert.seq.to_string()).data(alert.json);
    // The first event has an id but no data, so that a client can resume even if it is cut off before any alert.
    let opening = Event::default().id(after.to_string()).retry(Duration::from_secs(2));
    let events = stream::iter([opening]).chain(batches.flatten().map(event));
    Ok(Sse::new(events.map(Ok).take_until(stopping.cancelled_owned())).keep_alive(KeepAlive::default()))
}
