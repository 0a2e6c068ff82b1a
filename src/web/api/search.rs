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
use crate::web::access::{Caller, Own};
use crate::web::app::AppState;
use crate::web::{Answer, Problem};

/// The keys of a [`Selection`].
pub const SELECTING: [&str; 12] =
    ["text", "rule", "profile", "like", "unlike", "language", "from", "to", "blind", "expand", "measure", "soft"];

/// Extracts the query string as a [`Selection`] of items and the route's own options, and checks that the caller may
/// access the selection's profile.
pub struct Asked<T> {
    pub caller: Caller,
    pub selection: Selection,
    pub options: T,
}

/// Parses a query string. Empty values are dropped, because a form sends them for fields that were left blank.
pub fn pairs(query: Option<&str>) -> Vec<(String, String)> {
    let pairs = url::form_urlencoded::parse(query.unwrap_or_default().as_bytes()).into_owned();
    pairs.filter(|(_, value)| !value.trim().is_empty()).collect()
}

impl<T: DeserializeOwned> Asked<T> {
    pub async fn read(database: &Database, caller: Caller, pairs: &[(String, String)]) -> Answer<Self> {
        let mut selection = Map::new();
        let mut options = Map::new();
        for (key, text) in pairs {
            let fields = if SELECTING.contains(&key.as_str()) { &mut selection } else { &mut options };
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

impl<T: DeserializeOwned + Send> FromRequestParts<AppState> for Asked<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &AppState) -> Answer<Self> {
        Self::read(&app.database, Caller::from_request_parts(parts, app).await?, &pairs(parts.uri.query())).await
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Size {
    #[serde(default)]
    #[param(value_type = Option<u32>, minimum = 1)]
    limit: Limit,
}

/// Search the stored items, best first
#[utoipa::path(get, path = "/v1/search", params(Selection, Size), responses((status = 200, body = Results)))]
pub async fn search(
    State(profile_service): State<ProfileService>,
    State(search): State<Arc<Search>>,
    asked: Asked<Size>,
) -> Answer<Json<Results>> {
    let user = asked.caller.user.id;
    let limit = asked.options.limit.or(20)?;
    let text = asked.selection.text.clone();
    let rule = asked.selection.rule.clone();
    let results = search.query(user, asked.selection, move |archive, it| archive.search(it, limit)).await?;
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
pub async fn forget(State(database): State<Database>, caller: Caller) -> Answer<StatusCode> {
    database.write(move |store| store.delete_query_history(caller.user.id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Sources {
    /// A comma-separated list.
    #[serde(default, deserialize_with = "deserialize_list")]
    #[param(value_type = Option<String>)]
    sources: Vec<Source>,
}

/// Suggest words to add and to exclude, each with what it would change
#[utoipa::path(get, path = "/v1/suggestions", params(Selection, Sources), responses((status = 200, body = Suggestions)))]
pub async fn suggestions(State(search): State<Arc<Search>>, asked: Asked<Sources>) -> Answer<Json<Suggestions>> {
    let user = asked.caller.user.id;
    let sources = Some(asked.options.sources).filter(|sources| !sources.is_empty());
    Ok(Json(search.query(user, asked.selection, |archive, it| archive.suggest(it, sources)).await?))
}

/// Cluster a result's items or terms; with nothing selected, the latest items
#[utoipa::path(get, path = "/v1/clusters", params(Selection, ClusterOptions), responses((status = 200, body = Clusters)))]
pub async fn clusters(State(search): State<Arc<Search>>, asked: Asked<ClusterOptions>) -> Answer<Json<Clusters>> {
    let Asked { caller, selection, options } = asked;
    Ok(Json(search.query(caller.user.id, selection, move |archive, it| archive.clusters(it, &options)).await?))
}

/// Map a result's terms, broader above narrower, and list those that are rising
#[utoipa::path(get, path = "/v1/vocabulary", params(Selection), responses((status = 200, body = Vocabulary)))]
pub async fn vocabulary(State(search): State<Arc<Search>>, asked: Asked<Value>) -> Answer<Json<Vocabulary>> {
    Ok(Json(search.query(asked.caller.user.id, asked.selection, |archive, it| archive.vocabulary(it)).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Keyword {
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
#[utoipa::path(get, path = "/v1/concordance", responses((status = 200, body = Concordance)), params(Keyword,
    ("language" = Option<String>, Query), ("from" = Option<String>, Query), ("to" = Option<String>, Query)))]
pub async fn concordance(State(search): State<Arc<Search>>, asked: Asked<Keyword>) -> Answer<Json<Concordance>> {
    let Asked { caller, selection, options: Keyword { word, style, limit } } = asked;
    let limit = limit.or(40)?;
    let found =
        search.query(caller.user.id, selection, move |archive, it| archive.concordance(&word, it, style, limit));
    Ok(Json(found.await?))
}

/// Try a profile, as it is now, on a past period
#[utoipa::path(get, path = "/v1/profiles/{id}/backtest", responses((status = 200, body = Backtest)), params(Size,
    ("from" = Option<String>, Query), ("to" = Option<String>, Query)))]
pub async fn backtest(State(search): State<Arc<Search>>, own: Own, asked: Asked<Size>) -> Answer<Json<Backtest>> {
    let selection = Selection { profile: Some(own.id), ..asked.selection };
    let limit = asked.options.limit.or(20)?;
    Ok(Json(search.query(own.owner, selection, move |archive, it| archive.backtest(it, limit)).await?))
}

#[derive(Serialize, ToSchema)]
pub struct Groups {
    /// Empty if the relevant items are all on one subject.
    pub groups: Vec<Group>,
}

/// List the distinct groups that a profile's relevant items fall into
#[utoipa::path(get, path = "/v1/profiles/{id}/split", responses((status = 200, body = Groups)))]
pub async fn groups(State(search): State<Arc<Search>>, own: Own) -> Answer<Json<Groups>> {
    let selection = Selection { profile: Some(own.id), ..Selection::default() };
    Ok(Json(Groups { groups: search.query(own.owner, selection, |archive, _| archive.groups()).await? }))
}

#[derive(Serialize, ToSchema)]
pub struct SplitParts {
    profiles: Vec<profiles::ProfileView>,
}

/// Make a profile for each group of relevant items, with its judgements, and pause the original
#[utoipa::path(post, path = "/v1/profiles/{id}/split", responses((status = 201, body = SplitParts)))]
pub async fn split(State(app): State<Arc<App>>, own: Own) -> Answer<(StatusCode, Json<SplitParts>)> {
    let id = own.id.clone();
    let groups = groups(State(app.search.clone()), own).await?.0.groups;
    let parts = app.profiles.with_profiles(move |profiles| profiles.split(&id, &groups)).await?;
    app.inspector.wait_for_training(parts.clone()).await?;
    let mut profiles = Vec::new();
    for part in parts {
        profiles.push(profiles::find(&app.database, &part).await?);
    }
    Ok((StatusCode::CREATED, Json(SplitParts { profiles })))
}

#[derive(Serialize, ToSchema)]
pub struct Ran {
    /// Best first.
    #[schema(value_type = Vec<Alert>)]
    alerts: Vec<Box<RawValue>>,
}

/// Run a scheduled profile now
#[utoipa::path(post, path = "/v1/profiles/{id}/run", responses((status = 200, body = Ran)))]
pub async fn run(
    State(database): State<Database>,
    State(profile_service): State<ProfileService>,
    own: Own,
) -> Answer<Json<Ran>> {
    if profiles::find(&database, &own.id).await?.profile.best.is_none() {
        return Err(RequestError::Conflict(format!("`{}` has no schedule: it delivers as items come", own.id)).into());
    }
    Ok(Json(Ran { alerts: super::alerts::raw(profile_service.run_now(own.id).await?)? }))
}
