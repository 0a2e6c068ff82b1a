//! Accounts, for admins.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::JsonBody;
use crate::account::{User, hash_password, normalize_user_name};
use crate::service::database::Database;
use crate::service::profiles::ProfileService;
use crate::store::Store;
use crate::web::throttle::Throttle;
use crate::web::{HttpResult, Problem};

#[derive(Serialize, ToSchema)]
pub struct Users {
    users: Vec<User>,
}

/// List the accounts
#[utoipa::path(get, path = "/v1/users", responses((status = 200, body = Users)))]
pub async fn list(State(database): State<Database>) -> HttpResult<Json<Users>> {
    Ok(Json(Users { users: database.query(Store::users).await? }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    name: String,
    password: String,
    #[serde(default)]
    admin: bool,
}

/// Add an account
///
/// The first account is an admin, and owns everything that was made before it. From then on, every call needs a token.
#[utoipa::path(post, path = "/v1/users", request_body = NewUser, responses((status = 201, body = User)))]
pub async fn add(
    State(database): State<Database>,
    Extension(throttle): Extension<Arc<Throttle>>,
    JsonBody(NewUser { name, password, admin }): JsonBody<NewUser>,
) -> HttpResult<(StatusCode, Json<User>)> {
    let name = normalize_user_name(&name).map_err(Problem::invalid)?;
    let hash = throttle.hash(move || hash_password(&password)).await?.map_err(Problem::invalid)?;
    let taken = Problem::new(StatusCode::CONFLICT, format!("there is a user `{name}` already"));
    let added = database.write(move |store| store.add_user(&name, &hash, admin)).await?;
    Ok((StatusCode::CREATED, Json(added.ok_or(taken)?)))
}

/// Remove an account, with its profiles, destinations and tokens
#[utoipa::path(delete, path = "/v1/users/{name}", responses((status = 204)))]
pub async fn delete(State(profile_service): State<ProfileService>, Path(name): Path<String>) -> HttpResult<StatusCode> {
    profile_service.with_profiles(move |profiles| profiles.delete_user(&name)).await?;
    Ok(StatusCode::NO_CONTENT)
}
