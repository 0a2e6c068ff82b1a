//! A user's inbox: alerts with their read state and judgements, as JSON or CSV.

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use tracing::error;
use utoipa::{IntoParams, ToSchema};

use super::{JsonBody, Limit, cursor};
use crate::service::database::Database;
use crate::store::{AlertFilter, InboxEntry, InboxPage, InboxView, Order, Show};
use crate::web::access::Caller;
use crate::web::{HttpResult, Problem};

/// Starts with a byte-order mark, so that spreadsheets detect UTF-8.
const CSV_HEADER: &str = "\u{feff}raised,profile,score,title,url,source,item,snippet,why,copies,read,relevant\r\n";

#[derive(Clone, Deserialize, IntoParams)]
pub struct InboxQuery {
    /// A profile's id. If absent, all of the caller's own profiles are included.
    pub profile: Option<String>,
    #[serde(default)]
    #[param(inline)]
    pub show: Show,
    /// `best` ranks the latest 5,000.
    #[serde(default)]
    #[param(inline)]
    pub order: Order,
    /// Only the alerts on this running story.
    pub story: Option<i64>,
    pub after: Option<String>,
    #[serde(default)]
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Limit,
}

impl InboxQuery {
    fn view(&self) -> InboxView {
        InboxView { show: self.show, order: self.order, story: self.story }
    }

    /// Returns the query that tests whether there is any alert, read or not.
    pub fn any(self) -> Self {
        Self { show: Show::All, order: Order::Newest, after: None, limit: Limit(Some(1)), ..self }
    }
}

/// Returns the filter for the caller's inbox. Even an admin sees only their own alerts, unless they name a profile.
async fn inbox_filter(database: &Database, caller: &Caller, profile: Option<&str>) -> HttpResult<AlertFilter> {
    Ok(match profile.filter(|profile| !profile.is_empty()) {
        Some(id) => AlertFilter { owner: Some(caller.owner_of(database, id).await?), profile: Some(id.into()) },
        None => AlertFilter { owner: Some(caller.user.id), profile: None },
    })
}

/// List alerts with their read state and judgements, copies of a story folded into the first
#[utoipa::path(get, path = "/v1/inbox", params(InboxQuery), responses((status = 200, body = InboxPage)))]
pub async fn list(
    State(database): State<Database>,
    caller: Caller,
    Query(query): Query<InboxQuery>,
) -> HttpResult<Json<InboxPage>> {
    let after = cursor(query.after.as_deref())?.unwrap_or(0);
    let limit = query.limit.or(50)?;
    let filter = inbox_filter(&database, &caller, query.profile.as_deref()).await?;
    Ok(Json(database.query(move |store| store.inbox(&filter, query.view(), after, limit)).await?))
}

/// Guards against CSV injection. A cell that starts like a formula gets a leading apostrophe, which keeps it text.
/// Control characters become spaces, because they can truncate an import or control a terminal.
fn escape_cell(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() && !matches!(c, '\t' | '\r' | '\n'), " ");
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    format!("{}{text}", if is_formula || text.starts_with(['\t', '\r']) { "'" } else { "" })
}

fn csv_rows(entries: Vec<InboxEntry>) -> anyhow::Result<Vec<u8>> {
    // All text is quoted, because some spreadsheets also split at semicolons or tabs.
    let mut format = csv::WriterBuilder::new();
    let mut table =
        format.terminator(csv::Terminator::CRLF).quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    for InboxEntry { raised, read, relevant, alert, copy_count, .. } in entries {
        let why = alert.reason_summary();
        let url = alert.url.unwrap_or_default();
        let source = alert.source.unwrap_or_default();
        let [profile, title, url, source, item, snippet, why] =
            [alert.profile, alert.title, url, source, alert.item, alert.snippet, why].map(|text| escape_cell(&text));
        let raised = format!("{raised:.0}");
        table.serialize((
            raised,
            profile,
            alert.score,
            title,
            url,
            source,
            item,
            snippet,
            why,
            copy_count,
            read,
            relevant,
        ))?;
    }
    Ok(table.into_inner()?)
}

/// Export the whole inbox as CSV, newest first
#[utoipa::path(get, path = "/v1/inbox.csv", params(InboxQuery),
    responses((status = 200, body = String, content_type = "text/csv")))]
pub async fn export(
    State(database): State<Database>,
    caller: Caller,
    Query(query): Query<InboxQuery>,
) -> HttpResult<impl IntoResponse> {
    let filter = inbox_filter(&database, &caller, query.profile.as_deref()).await?;
    let view = InboxView { order: Order::Newest, ..query.view() };
    let pages = stream::try_unfold(Some(0), move |after| {
        let database = database.clone();
        let filter = filter.clone();
        async move {
            let Some(after) = after else { return anyhow::Ok(None) };
            let page = database.query(move |store| store.inbox(&filter, view, after, 500)).await?;
            Ok(Some((csv_rows(page.entries)?, page.next.parse().ok().filter(|_| page.more))))
        }
    });
    let pages = pages.inspect_err(|error| error!("an export was cut short: {error:#}"));
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"alerts.csv\""),
    ];
    Ok((headers, Body::from_stream(stream::iter([Ok(CSV_HEADER.into())]).chain(pages))))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Mark {
    read: bool,
}

/// Mark an alert as read or unread
#[utoipa::path(patch, path = "/v1/inbox/{number}", request_body = Mark, responses((status = 204)))]
pub async fn mark(
    State(database): State<Database>,
    caller: Caller,
    Path(number): Path<i64>,
    JsonBody(mark): JsonBody<Mark>,
) -> HttpResult<StatusCode> {
    let exists = database.write(move |store| store.set_read(number, caller.owner_filter(), mark.read)).await?;
    if !exists {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("there is no alert {number}")));
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CatchUp {
    profile: Option<String>,
    /// The number of the last alert to mark, so that newer alerts stay unread. If absent, all are marked.
    through: Option<u64>,
}

/// Mark everything as read
#[utoipa::path(post, path = "/v1/inbox/read", request_body = CatchUp, responses((status = 204)))]
pub async fn mark_all_read(
    State(database): State<Database>,
    caller: Caller,
    JsonBody(body): JsonBody<CatchUp>,
) -> HttpResult<StatusCode> {
    let AlertFilter { owner, profile } = inbox_filter(&database, &caller, body.profile.as_deref()).await?;
    let owner = owner.unwrap_or(caller.user.id);
    let through = body.through.unwrap_or(u64::MAX);
    database.write(move |store| store.mark_read_through(owner, profile.as_deref(), through)).await?;
    Ok(StatusCode::NO_CONTENT)
}
