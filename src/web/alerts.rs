//! Alerts, and their deliveries to webhooks.

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Answer, Limit, Problem, Shared};
use crate::daemon::Daemon;
use crate::notify::shown;
use crate::store::Delivery;

/// Stored alerts are JSON already.
pub fn raw(alerts: impl IntoIterator<Item = String>) -> anyhow::Result<Vec<Box<RawValue>>> {
    Ok(alerts.into_iter().map(RawValue::from_string).collect::<Result<_, _>>()?)
}

fn cursor(after: Option<&str>) -> Answer<Option<u64>> {
    let parse = |after: &str| after.parse::<u64>().ok().filter(|after| *after <= i64::MAX as u64);
    after
        .filter(|after| !after.is_empty())
        .map(|after| parse(after).ok_or_else(|| Problem::invalid("`after` must be the `next` of an earlier answer")))
        .transpose()
}

#[derive(Deserialize)]
pub struct AlertQuery {
    profile: Option<String>,
    after: Option<String>,
    /// Without `after`: start this many before the end.
    last: Option<u32>,
    #[serde(default)]
    limit: Limit,
}

#[derive(Serialize)]
pub struct AlertPage {
    alerts: Vec<Box<RawValue>>,
    next: String,
    more: bool,
}

pub async fn list(State(daemon): Shared, Query(query): Query<AlertQuery>) -> Answer<Json<AlertPage>> {
    let (after, limit) = (cursor(query.after.as_deref())?, query.limit.or(100)?);
    let page = daemon.read(move |store| {
        let profile = query.profile.as_deref().filter(|profile| !profile.is_empty());
        let after = match (after, query.last) {
            (None, Some(last)) => store.cursor_before_last(last as usize, profile)?,
            _ => after.unwrap_or(0),
        };
        let mut alerts = store.alerts_after(after, profile, limit + 1)?;
        let more = alerts.len() > limit;
        alerts.truncate(limit);
        let next = alerts.last().map_or(after, |alert| alert.seq).to_string();
        Ok(AlertPage { alerts: raw(alerts.into_iter().map(|alert| alert.json))?, next, more })
    });
    Ok(Json(page.await?))
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Stage {
    #[default]
    Dead,
    Waiting,
}

#[derive(Deserialize)]
pub struct DeliveryQuery {
    #[serde(default)]
    state: Stage,
    after: Option<String>,
    #[serde(default)]
    limit: Limit,
}

pub async fn deliveries(State(daemon): Shared, Query(query): Query<DeliveryQuery>) -> Answer<Json<Value>> {
    let (after, limit) = (cursor(query.after.as_deref())?.unwrap_or(0), query.limit.or(100)?);
    let mut found = daemon.read(move |store| store.deliveries(query.state == Stage::Dead, after, limit + 1)).await?;
    let more = found.len() > limit;
    found.truncate(limit);
    let show = |delivery: &Delivery| {
        json!({
            "id": delivery.seq,
            "profile": delivery.profile,
            "destination": shown(&delivery.destination),
            "attempts": delivery.attempts,
            "queued": delivery.queued.to_string(),
            "error": delivery.error,
            "alert": serde_json::from_str::<Value>(&delivery.alert).ok(),
        })
    };
    let next = found.last().map_or(after, |delivery| delivery.seq).to_string();
    Ok(Json(json!({"deliveries": found.iter().map(show).collect::<Vec<_>>(), "next": next, "more": more})))
}

fn no_dead_letter(id: i64) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no dead letter {id}"))
}

async fn requeue(daemon: &Daemon, id: Option<i64>) -> Answer<Json<Value>> {
    let retried = daemon
        .change(move |core| {
            core.store.retry_dead_letters(id, Timestamp::now()).inspect(|_| core.deliveries.send_replace(()))
        })
        .await?;
    id.filter(|_| retried == 0).map_or(Ok(Json(json!({ "retried": retried }))), |id| Err(no_dead_letter(id)))
}

pub async fn retry(State(daemon): Shared, Path(id): Path<i64>) -> Answer<Json<Value>> {
    requeue(&daemon, Some(id)).await
}

pub async fn retry_all(State(daemon): Shared) -> Answer<Json<Value>> {
    requeue(&daemon, None).await
}

pub async fn discard(State(daemon): Shared, Path(id): Path<i64>) -> Answer<StatusCode> {
    match daemon.change(move |core| core.store.drop_dead_letter(id)).await? {
        0 => Err(no_dead_letter(id)),
        _ => Ok(StatusCode::NO_CONTENT),
    }
}
