//! Profiles and named lists.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::intake::hints;
use super::{Answer, Limit, Problem, Shared};
use crate::daemon::{Core, Daemon, Export, Refusal};
use crate::input::{self, Shape, read_all, typed};
use crate::item::Document;
use crate::profile::Profile;
use crate::store::{Store, StoredProfile};
use crate::text::encoding;

fn json_body(body: &[u8]) -> Answer<Value> {
    serde_json::from_str(&encoding::decode(body).0).map_err(|error| Problem::invalid(format!("not JSON: {error}")))
}

/// A profile as it was written, and under `status` what the daemon knows of it.
fn view(store: &Store, stored: StoredProfile) -> anyhow::Result<Value> {
    let id = &stored.profile.id;
    let (relevant, not_relevant) = store.judgement_counts(id)?;
    let mut view = json!(stored.profile);
    view["status"] = json!({"file": stored.file, "alerts": store.alert_count(id, 0)?, "relevant": relevant, "not_relevant": not_relevant});
    Ok(view)
}

/// What [`view`] gave can be sent back as it is.
fn profile_from(mut value: Value, id: &str) -> Result<Profile, Refusal> {
    value.as_object_mut().map(|fields| fields.remove("status"));
    let profile: Profile = typed(&value).map_err(Refusal::Invalid)?;
    if !profile.id.is_empty() && profile.id != id {
        return Err(Refusal::Invalid(format!("the body's `id` differs from `{id}` in the address")));
    }
    Ok(Profile { id: id.to_owned(), ..profile })
}

/// Answers once the profile, trained if it learns, is in force. `change` says whether it made a new one.
async fn save(
    daemon: &Daemon,
    id: String,
    change: impl Fn(&mut Core, &str) -> Result<bool, Refusal> + Clone + Send + 'static,
) -> Answer<(StatusCode, Json<Value>)> {
    let attempt = || {
        let (change, id) = (change.clone(), id.clone());
        daemon.change(move |core| {
            change(core, &id).and_then(|is_new| Ok((is_new, view(&core.store, core.stored_profile(&id)?)?)))
        })
    };
    let (is_new, view) = daemon.patiently(attempt).await.map_err(|refusal| match refusal {
        Refusal::Invalid(cause) | Refusal::NoItem(cause) => {
            Problem::invalid(format!("profile {}: {cause}", crate::text::shorten(&id, 130)))
        }
        other => other.into(),
    })?;
    daemon.trained(vec![id]).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(view)))
}

#[derive(Deserialize)]
pub struct Page {
    #[serde(default)]
    after: String,
    #[serde(default)]
    limit: Limit,
}

pub async fn list(State(daemon): Shared, Query(page): Query<Page>) -> Answer<Json<Value>> {
    let (limit, problems) = (page.limit.or(100)?, daemon.problems());
    let answer = daemon.read(move |store| {
        let mut found = store.profiles_after(&page.after, limit + 1)?;
        let more = found.len() > limit;
        found.truncate(limit);
        let next = found.last().map_or(page.after, |stored| stored.profile.id.clone());
        let profiles = found.into_iter().map(|stored| view(store, stored)).collect::<anyhow::Result<Vec<_>>>()?;
        Ok(json!({"profiles": profiles, "next": next, "more": more, "problems": problems}))
    });
    Ok(Json(answer.await?))
}

pub async fn show(State(daemon): Shared, Path(id): Path<String>) -> Answer<Json<Value>> {
    Ok(Json(daemon.change(move |core| Ok::<_, Refusal>(view(&core.store, core.stored_profile(&id)?)?)).await?))
}

pub async fn put(State(daemon): Shared, Path(id): Path<String>, body: Bytes) -> Answer<(StatusCode, Json<Value>)> {
    let value = json_body(&body)?;
    save(&daemon, id, move |core, id| core.put_profile(profile_from(value.clone(), id)?)).await
}

/// Each key given replaces the profile's own, and `null` removes it.
pub async fn patch(State(daemon): Shared, Path(id): Path<String>, body: Bytes) -> Answer<(StatusCode, Json<Value>)> {
    let Value::Object(changes) = json_body(&body)? else {
        return Err(Problem::invalid("send an object of the keys to change"));
    };
    save(&daemon, id, move |core, id| {
        let Value::Object(mut fields) = json!(core.stored_profile(id)?.profile) else { return Ok(false) };
        fields.extend(changes.clone());
        fields.retain(|_, value| !value.is_null());
        core.put_profile(profile_from(fields.into(), id)?)
    })
    .await
}

pub async fn delete(State(daemon): Shared, Path(id): Path<String>) -> Answer<StatusCode> {
    daemon.change(move |core| core.delete_profile(&id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn reset(State(daemon): Shared, Path(id): Path<String>) -> Answer<(StatusCode, Json<Value>)> {
    save(&daemon, id, |core, id| core.reset_profile(id).map(|()| false)).await
}

pub async fn export(State(daemon): Shared, Path(id): Path<String>) -> Answer<Json<Export>> {
    Ok(Json(daemon.change(move |core| core.export_profile(&id)).await?))
}

pub async fn import(State(daemon): Shared, Path(id): Path<String>, body: Bytes) -> Answer<(StatusCode, Json<Value>)> {
    let value = json_body(&body)?;
    save(&daemon, id, move |core, id| {
        let mut export: Export = typed(&value).map_err(Refusal::Invalid)?;
        export.profile.id = id.to_owned();
        core.import_profile(export)
    })
    .await
}

pub async fn terms(State(daemon): Shared, Path(id): Path<String>, Query(page): Query<Page>) -> Answer<Json<Value>> {
    let limit = page.limit.or(30)?;
    Ok(Json(json!({"terms": daemon.change(move |core| core.learned_terms(&id, limit)).await?})))
}

pub async fn teach(State(daemon): Shared, Path(id): Path<String>, Query(page): Query<Page>) -> Answer<Json<Value>> {
    let limit = page.limit.or(10)?;
    Ok(Json(json!({"items": daemon.change(move |core| core.doubts(&id, limit)).await?})))
}

fn explanation(core: &Core, id: &str, document: &Document) -> Result<Value, Refusal> {
    core.stored_profile(id)?;
    Ok(json!(
        core.engine
            .explain(id, document)
            .ok_or_else(|| Refusal::Conflict(format!("the profile `{id}` is not in force; the log says why")))?
    ))
}

#[derive(Clone, Deserialize)]
pub struct ItemName {
    item: String,
    source: Option<String>,
}

pub async fn explain_stored(
    State(daemon): Shared,
    Path(id): Path<String>,
    Query(name): Query<ItemName>,
) -> Answer<Json<Value>> {
    let attempt = || {
        let (id, name) = (id.clone(), name.clone());
        daemon.change(move |core| {
            let stored = core.find_item(&name.item, name.source.as_deref())?;
            let mut explanation = explanation(core, &id, &Document::new(stored.item, stored.arrived))?;
            explanation["delivered"] = core.store.reading(stored.seq, &id)?.is_some().into();
            Ok(explanation)
        })
    };
    Ok(Json(daemon.patiently(attempt).await?))
}

pub async fn explain_given(
    State(daemon): Shared,
    Path(id): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer<Json<Value>> {
    let [record] = read_all(&body, hints(&headers), &daemon.mapping)
        .0
        .try_into()
        .map_err(|_| Problem::invalid("send exactly one item"))?;
    let item = input::Record::into_item(record, &daemon.mapping).map_err(Problem::invalid)?;
    Ok(Json(daemon.change(move |core| explanation(core, &id, &core.engine.document(item, Timestamp::now()))).await?))
}

pub async fn lists(State(daemon): Shared) -> Answer<Json<Value>> {
    let lists = daemon
        .read(Store::lists)
        .await?
        .into_iter()
        .map(|list| json!({"name": list.name, "file": list.file, "size": list.entries.len()}));
    Ok(Json(json!({"lists": lists.collect::<Vec<_>>()})))
}

pub async fn show_list(State(daemon): Shared, Path(name): Path<String>) -> Answer<Json<Value>> {
    let missing =
        Problem::new(StatusCode::NOT_FOUND, format!("there is no list `{}`", crate::text::shorten(&name, 130)));
    let list = daemon.read(move |store| store.list(&name.to_lowercase())).await?.ok_or(missing)?;
    Ok(Json(json!({"name": list.name, "file": list.file, "entries": list.entries})))
}

/// Takes a JSON array of strings, a table, or one entry a line.
pub async fn put_list(
    State(daemon): Shared,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Answer<(StatusCode, Json<Value>)> {
    let (text, warning) = encoding::decode(&body);
    let entries = match (hints(&headers).shape, serde_json::from_str::<Vec<String>>(&text)) {
        (_, Ok(entries)) => entries,
        (Some(Shape::Json), Err(error)) => {
            return Err(Problem::invalid(format!("a list in JSON is an array of strings: {error}")));
        }
        (Some(Shape::Table), _) => input::list::of_table(&text, &name).map_err(Problem::invalid)?,
        _ => input::list::of_lines(&text),
    };
    let answer = json!({"name": name.to_lowercase(), "size": entries.len(), "warnings": warning.as_slice()});
    let is_new = daemon.change(move |core| core.put_list(&name, entries, None)).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(answer)))
}

pub async fn delete_list(State(daemon): Shared, Path(name): Path<String>) -> Answer<StatusCode> {
    daemon.change(move |core| core.delete_list(&name, false)).await?;
    Ok(StatusCode::NO_CONTENT)
}
