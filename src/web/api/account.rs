//! The caller's own account: preferences, password and tokens.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{JsonBody, apply_patch};
use crate::account::{Scope, User, check_token, hash_password};
use crate::schedule::Preferences;
use crate::service::database::Database;
use crate::service::destinations::Destinations;
use crate::store::Token;
use crate::web::access::{Caller, ClientAddress};
use crate::web::throttle::Throttle;
use crate::web::{HttpResult, Problem};

/// Show the caller's account
#[utoipa::path(get, path = "/v1/me", responses((status = 200, body = User)))]
pub async fn show(caller: Caller) -> Json<User> {
    Json(caller.user)
}

/// Set the caller's time zone and quiet hours; `null` removes one
#[utoipa::path(patch, path = "/v1/me", request_body = Preferences, responses((status = 200, body = User)))]
pub async fn patch(
    State(destination_service): State<Destinations>,
    caller: Caller,
    JsonBody(changes): JsonBody,
) -> HttpResult<Json<User>> {
    let user = User { preferences: apply_patch(&caller.user.preferences, &changes)?, ..caller.user };
    user.preferences.check().map_err(Problem::invalid)?;
    destination_service.set_preferences(user.id, user.preferences.clone()).await?;
    Ok(Json(user))
}

fn name_of(caller: &Caller) -> HttpResult<String> {
    let none = || Problem::new(StatusCode::CONFLICT, "there are no accounts yet, so no password or token is needed");
    caller.user.name.clone().ok_or_else(none)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PasswordChange {
    current: String,
    password: String,
    /// Keep the API tokens valid.
    #[serde(default)]
    keep_tokens: bool,
}

/// Change the caller's password, sign out their other browsers, and revoke their other API tokens
#[utoipa::path(put, path = "/v1/me/password", request_body = PasswordChange, responses((status = 204)))]
pub async fn set_password(
    State(database): State<Database>,
    Extension(throttle): Extension<Arc<Throttle>>,
    Extension(ClientAddress(peer)): Extension<ClientAddress>,
    caller: Caller,
    JsonBody(PasswordChange { current, password, keep_tokens }): JsonBody<PasswordChange>,
) -> HttpResult<StatusCode> {
    let checked = throttle.check(&database, peer, name_of(&caller)?, current).await?;
    let user = checked.ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "that is not the current password"))?;
    let hash = throttle.hash(move || hash_password(&password)).await?.map_err(Problem::invalid)?;
    database.write(move |store| store.set_password(user.id, &hash, caller.credential, keep_tokens)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
pub struct Tokens {
    tokens: Vec<Token>,
}

/// List the caller's API tokens, without their keys
#[utoipa::path(get, path = "/v1/tokens", responses((status = 200, body = Tokens)))]
pub async fn tokens(State(database): State<Database>, caller: Caller) -> HttpResult<Json<Tokens>> {
    Ok(Json(Tokens { tokens: database.query(move |store| store.tokens(caller.user.id)).await? }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    name: String,
    scopes: Vec<Scope>,
}

#[derive(Serialize, ToSchema)]
pub struct MadeToken {
    id: u64,
    /// The secret, which is shown only in this response.
    token: String,
}

/// Make an API token, with no scope that the caller lacks
#[utoipa::path(post, path = "/v1/tokens", request_body = NewToken, responses((status = 201, body = MadeToken)))]
pub async fn add_token(
    State(database): State<Database>,
    caller: Caller,
    JsonBody(NewToken { name, scopes }): JsonBody<NewToken>,
) -> HttpResult<(StatusCode, Json<MadeToken>)> {
    name_of(&caller)?;
    if let Some(scope) = scopes.iter().find(|scope| !caller.has(**scope)) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("you cannot give the scope `{scope}`, which you lack"),
        ));
    }
    check_token(&caller.user, &name, &scopes).map_err(Problem::invalid)?;
    let made = database.write(move |store| store.add_token(caller.user.id, Some(&name), &scopes, Timestamp::now()));
    let (id, token) = made.await?;
    Ok((StatusCode::CREATED, Json(MadeToken { id, token })))
}

/// Revoke a token
#[utoipa::path(delete, path = "/v1/tokens/{id}", responses((status = 204)))]
pub async fn revoke_token(
    State(database): State<Database>,
    caller: Caller,
    Path(id): Path<i64>,
) -> HttpResult<StatusCode> {
    let existed = database.write(move |store| store.delete_token(caller.user.id, id)).await?;
    if !existed {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("there is no token {id}")));
    }
    Ok(StatusCode::NO_CONTENT)
}
