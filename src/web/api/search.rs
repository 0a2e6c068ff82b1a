//! Queries over the stored items: search, suggestions, clusters, vocabulary, concordance and backtests. Also splits a
//! profile, and runs a scheduled one.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use tidings_formats::{deserialize_list, deserialize_object};
use utoipa::{IntoParams, ToSchema};

use super::{Limit, profiles};
use crate::alert::Alert;
use crate::search::query::{
    Backtest, ClusterOptions, Clusters, Concordance, Group, Results, Selection, Source, Style, Suggestions, Vocabulary,
};
use crate::service::RequestError;
use crate::service::database::Database;
use crate::service::profiles::ProfileService;
use crate::service::search::Search;
use crate::web::App;
use crate::web::access::{AuthorizedProfile, Caller};
use crate::web::app::AppState;
use crate::web::{HttpResult, Problem};

/// The keys of a [`Selection`].
pub const SELECTION_KEYS: [&str; 12] =
    ["text", "rule", "profile", "like", "unlike", "language", "from", "to", "blind", "expand", "measure", "soft"];

/// Extracts the query string as a [`Selection`] of items and the route's own options, and checks that the caller may
/// access the selection's profile.
pub struct SearchRequest<T> {
    pub caller: Caller,
    pub selection: Selection,
    pub options: T,
}

/// Parses a query string. Empty values are dropped, because a form sends them for fields that were left blank.
pub fn pairs(query: Option<&str>) -> Vec<(String, String)> {
    let pairs = url::form_urlencoded::parse(query.unwrap_or_default().as_bytes()).into_owned();
    pairs.filter(|(_, value)| !value.trim().is_empty()).collect()
}

impl<T: DeserializeOwned> SearchRequest<T> {
    pub async fn read(database: &Database, caller: Caller, pairs: &[(String, String)]) -> HttpResult<Self> {
        let mut selection = Map::new();
        let mut options = Map::new();
        for (key, text) in pairs {
            let fields = if SELECTION_KEYS.contains(&key.as_str()) { &mut selection } else { &mut options };
            let value = fields.entry(key).or_insert(Value::Null);
            *value = match key.as_str() {
                "like" | "unlike" => {
                    value.as_array().into_iter().flatten().cloned().chain([text.as_str().into()]).collect()
                }
                "blind" if text == "1" || text == "0" => (text == "1").into(),
                "blind" | "limit" | "threshold" => text.parse().unwrap_or_else(|_| text.as_str().into()),
                _ => text.as_str().into(),
            };
        }
        let selection: Selection = deserialize_object(&selection.into()).map_err(Problem::invalid)?;
        if let Some(id) = &selection.profile {
            caller.owner_of(database, id).await?;
        }
        Ok(Self { caller, selection, options: deserialize_object(&options.into()).map_err(Problem::invalid)? })
    }
}

impl<T: DeserializeOwned + Send> FromRequestParts<AppState> for SearchRequest<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> HttpResult<Self> {
        Self::read(&app.database, Caller::from_request_parts(parts, app).await?, &pairs(parts.uri.query())).await
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct LimitOption {
    #[serde(default)]
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Limit,
}

/// Search the stored items, best first
#[utoipa::path(get, path = "/v1/search", params(Selection, LimitOption), responses((status = 200, body = Results)))]
pub async fn search(
    State(profile_service): State<ProfileService>,
    State(search): State<Arc<Search>>,
    request: SearchRequest<LimitOption>,
) -> HttpResult<Json<Results>> {
    let user = request.caller.user.id;
    let limit = request.options.limit.or(20)?;
    let text = request.selection.text.clone();
    let rule = request.selection.rule.clone();
    let results =
        search.query(user, request.selection, move |searcher, selection| searcher.search(selection, limit)).await?;
    if !results.hits.is_empty() {
        tokio::spawn(async move {
            profile_service
                .with_profiles(move |profiles| Ok(profiles.record_query(user, text.as_deref(), rule.as_deref())?))
                .await
        });
    }
    Ok(Json(results))
}

/// Forget the caller's past searches and edits, which suggestions draw on
#[utoipa::path(delete, path = "/v1/me/searches", responses((status = 204)))]
pub async fn forget(State(database): State<Database>, caller: Caller) -> HttpResult<StatusCode> {
    database.write(move |store| store.delete_query_history(caller.user.id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SuggestionOptions {
    /// A comma-separated list.
    #[serde(default, deserialize_with = "deserialize_list")]
    #[param(value_type = Option<String>)]
    sources: Vec<Source>,
}

/// Suggest words to add and to exclude, each with what it would change
#[utoipa::path(get, path = "/v1/suggestions", params(Selection, SuggestionOptions),
    responses((status = 200, body = Suggestions)))]
pub async fn suggestions(
    State(search): State<Arc<Search>>,
    request: SearchRequest<SuggestionOptions>,
) -> HttpResult<Json<Suggestions>> {
    let user = request.caller.user.id;
    let sources = Some(request.options.sources).filter(|sources| !sources.is_empty());
    Ok(Json(search.query(user, request.selection, |searcher, selection| searcher.suggest(selection, sources)).await?))
}

/// Cluster a result's items or terms; with nothing selected, the latest items
#[utoipa::path(get, path = "/v1/clusters", params(Selection, ClusterOptions),
    responses((status = 200, body = Clusters)))]
pub async fn clusters(
    State(search): State<Arc<Search>>,
    request: SearchRequest<ClusterOptions>,
) -> HttpResult<Json<Clusters>> {
    let SearchRequest { caller, selection, options } = request;
    Ok(Json(
        search
            .query(caller.user.id, selection, move |searcher, selection| searcher.clusters(selection, &options))
            .await?,
    ))
}

/// Map a result's terms, broader above narrower, and list those that are rising
#[utoipa::path(get, path = "/v1/vocabulary", params(Selection), responses((status = 200, body = Vocabulary)))]
pub async fn vocabulary(
    State(search): State<Arc<Search>>,
    request: SearchRequest<Value>,
) -> HttpResult<Json<Vocabulary>> {
    Ok(Json(
        search
            .query(request.caller.user.id, request.selection, |searcher, selection| searcher.vocabulary(selection))
            .await?,
    ))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ConcordanceOptions {
    /// A word or a phrase, which may have wildcards.
    word: String,
    #[serde(default)]
    #[param(inline, required = false)]
    style: Style,
    #[serde(default)]
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Limit,
}

/// Show a word's uses, and its frequency over time
#[utoipa::path(get, path = "/v1/concordance", responses((status = 200, body = Concordance)), params(ConcordanceOptions,
    ("language" = Option<String>, Query), ("from" = Option<String>, Query), ("to" = Option<String>, Query)))]
pub async fn concordance(
    State(search): State<Arc<Search>>,
    request: SearchRequest<ConcordanceOptions>,
) -> HttpResult<Json<Concordance>> {
    let SearchRequest { caller, selection, options: ConcordanceOptions { word, style, limit } } = request;
    let limit = limit.or(40)?;
    let found = search.query(caller.user.id, selection, move |searcher, selection| {
        searcher.concordance(&word, selection, style, limit)
    });
    Ok(Json(found.await?))
}

/// Try a profile, as it is now, on a past period
#[utoipa::path(get, path = "/v1/profiles/{id}/backtest", responses((status = 200, body = Backtest)), params(LimitOption,
    ("from" = Option<String>, Query), ("to" = Option<String>, Query)))]
pub async fn backtest(
    State(search): State<Arc<Search>>,
    profile: AuthorizedProfile,
    request: SearchRequest<LimitOption>,
) -> HttpResult<Json<Backtest>> {
    let selection = Selection { profile: Some(profile.id), ..request.selection };
    let limit = request.options.limit.or(20)?;
    Ok(Json(
        search.query(profile.owner, selection, move |searcher, selection| searcher.backtest(selection, limit)).await?,
    ))
}

#[derive(Serialize, ToSchema)]
pub struct Groups {
    /// Empty if the relevant items are all on one subject.
    pub groups: Vec<Group>,
}

/// List the distinct groups that a profile's relevant items fall into
#[utoipa::path(get, path = "/v1/profiles/{id}/split", responses((status = 200, body = Groups)))]
pub async fn groups(State(search): State<Arc<Search>>, profile: AuthorizedProfile) -> HttpResult<Json<Groups>> {
    let selection = Selection { profile: Some(profile.id), ..Selection::default() };
    Ok(Json(Groups { groups: search.query(profile.owner, selection, |searcher, _| searcher.groups()).await? }))
}

#[derive(Serialize, ToSchema)]
pub struct SplitParts {
    profiles: Vec<profiles::ProfileView>,
}

/// Make a profile for each group of relevant items, with its judgements, and pause the original
#[utoipa::path(post, path = "/v1/profiles/{id}/split", responses((status = 201, body = SplitParts)))]
pub async fn split(
    State(app): State<Arc<App>>,
    profile: AuthorizedProfile,
) -> HttpResult<(StatusCode, Json<SplitParts>)> {
    let id = profile.id.clone();
    let groups = groups(State(app.search.clone()), profile).await?.0.groups;
    let parts = app.profiles.with_profiles(move |profiles| profiles.split(&id, &groups)).await?;
    app.inspector.wait_for_training(parts.clone()).await?;
    let mut profiles = Vec::new();
    for part in parts {
        profiles.push(profiles::find(&app.database, &part).await?);
    }
    Ok((StatusCode::CREATED, Json(SplitParts { profiles })))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Ran)]
pub struct RunResult {
    /// Best first.
    #[schema(value_type = Vec<Alert>)]
    alerts: Vec<Box<RawValue>>,
}

/// Run a scheduled profile now
#[utoipa::path(post, path = "/v1/profiles/{id}/run", responses((status = 200, body = RunResult)))]
pub async fn run(
    State(database): State<Database>,
    State(profile_service): State<ProfileService>,
    profile: AuthorizedProfile,
) -> HttpResult<Json<RunResult>> {
    if profiles::find(&database, &profile.id).await?.profile.best.is_none() {
        return Err(
            RequestError::Conflict(format!("`{}` has no schedule: it delivers as items come", profile.id)).into()
        );
    }
    Ok(Json(RunResult { alerts: super::alerts::raw(profile_service.run_now(profile.id).await?)? }))
}
