//! Named lists, which all users' rules share.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use serde::Serialize;
use tidings_formats::InputFormat;
use tidings_match::text::{encoding, shorten};
use utoipa::ToSchema;

use super::intake::hints;
use crate::service::database::Database;
use crate::service::profiles::ProfileService;
use crate::store::Store;
use crate::web::{HttpResult, Problem};

#[derive(Serialize, ToSchema)]
pub struct Lists {
    lists: Vec<ListSize>,
}

#[derive(Serialize, ToSchema)]
struct ListSize {
    name: String,
    file: Option<String>,
    size: usize,
}

/// List the named lists
#[utoipa::path(get, path = "/v1/lists", responses((status = 200, body = Lists)))]
pub async fn list(State(database): State<Database>) -> HttpResult<Json<Lists>> {
    let lists = database.query(Store::lists).await?.into_iter();
    let lists = lists.map(|list| ListSize { name: list.name, file: list.file, size: list.entries.len() }).collect();
    Ok(Json(Lists { lists }))
}

#[derive(Serialize, ToSchema)]
pub struct List {
    name: String,
    file: Option<String>,
    entries: Vec<String>,
}

/// Show a list
#[utoipa::path(get, path = "/v1/lists/{name}", responses((status = 200, body = List)))]
pub async fn show(State(database): State<Database>, Path(name): Path<String>) -> HttpResult<Json<List>> {
    let missing = Problem::new(StatusCode::NOT_FOUND, format!("there is no list `{}`", shorten(&name, 130)));
    let list = database.query(move |store| store.list(&name.to_lowercase())).await?.ok_or(missing)?;
    Ok(Json(List { name: list.name, file: list.file, entries: list.entries }))
}

#[derive(Serialize, ToSchema)]
pub struct ListReceipt {
    name: String,
    size: usize,
    warnings: Vec<String>,
}

/// Make or replace a list, from a JSON array of strings, a table, or one entry a line
#[utoipa::path(put, path = "/v1/lists/{name}", request_body = Vec<String>,
    responses((status = 200, body = ListReceipt), (status = 201, body = ListReceipt)))]
pub async fn put(
    State(profile_service): State<ProfileService>,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> HttpResult<(StatusCode, Json<ListReceipt>)> {
    let (text, warning) = encoding::decode(&body);
    let entries = match (hints(&headers).format, serde_json::from_str::<Vec<String>>(&text)) {
        (_, Ok(entries)) => entries,
        (Some(InputFormat::Json), Err(error)) => {
            return Err(Problem::invalid(format!("a list in JSON is an array of strings: {error}")));
        }
        (Some(InputFormat::Table), _) => tidings_formats::list::from_table(&text, &name).map_err(Problem::invalid)?,
        _ => tidings_formats::list::from_lines(&text),
    };
    let receipt = ListReceipt { name: name.to_lowercase(), size: entries.len(), warnings: Vec::from_iter(warning) };
    let is_new = profile_service.with_lists(move |lists| lists.put(&name, entries, None)).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(receipt)))
}

/// Delete a list; 409 while a rule uses it
#[utoipa::path(delete, path = "/v1/lists/{name}", responses((status = 204)))]
pub async fn delete(State(profile_service): State<ProfileService>, Path(name): Path<String>) -> HttpResult<StatusCode> {
    profile_service.with_lists(move |lists| lists.delete(&name, false)).await?;
    Ok(StatusCode::NO_CONTENT)
}
