//! Signing in and out.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Extension, Form};
use jiff::Timestamp;
use serde::Deserialize;

use super::render;
use crate::service::database::Database;
use crate::service::links::Links;
use crate::store::SESSION_LIFETIME;
use crate::web::HttpResult;
use crate::web::access::{Caller, ClientAddress, SESSION_COOKIE};
use crate::web::throttle::Throttle;

#[derive(Default, Deserialize, Template)]
#[serde(default)]
#[template(path = "login.html")]
pub struct Login {
    name: String,
    password: String,
    /// The page to go to after signing in.
    next: String,
    /// Whether the first account has just been made.
    first: bool,
    #[serde(skip)]
    has_failed: bool,
}

impl Login {
    /// Redirects to `next` if it is a path on this site, and otherwise to the inbox. This prevents an open redirect.
    fn redirect(&self) -> Redirect {
        let is_plain = self.next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
        let is_local_path = is_plain && self.next.starts_with('/') && !self.next.starts_with("//");
        Redirect::to(if is_local_path { &self.next } else { "/" })
    }
}

fn cookie(links: &Links, key: &str, seconds: i64) -> [(HeaderName, String); 1] {
    let secure = if links.base().starts_with("https:") { "; Secure" } else { "" };
    [(header::SET_COOKIE, format!("{SESSION_COOKIE}={key}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"))]
}

pub async fn form(caller: HttpResult<Caller>, Query(Login { next, first, .. }): Query<Login>) -> Response {
    let login = Login { next, first, ..Login::default() };
    if caller.is_ok() { login.redirect().into_response() } else { render(&login).into_response() }
}

pub async fn sign_in(
    State(database): State<Database>,
    State(links): State<Links>,
    Extension(throttle): Extension<Arc<Throttle>>,
    Extension(ClientAddress(peer)): Extension<ClientAddress>,
    Form(mut login): Form<Login>,
) -> HttpResult<Response> {
    let password = std::mem::take(&mut login.password);
    let Some(user) = throttle.check(&database, peer, login.name.clone(), password).await? else {
        return Ok((StatusCode::UNAUTHORIZED, render(&Login { has_failed: true, ..login })?).into_response());
    };
    let (_, key) = database.write(move |store| store.add_token(user.id, None, user.scopes(), Timestamp::now())).await?;
    Ok((cookie(&links, &key, SESSION_LIFETIME.as_secs()), login.redirect()).into_response())
}

pub async fn sign_out(
    State(database): State<Database>,
    State(links): State<Links>,
    caller: Caller,
) -> HttpResult<Response> {
    if let Some(session) = caller.session {
        database.write(move |store| store.delete_token(caller.user.id, session as i64)).await?;
    }
    Ok((cookie(&links, "", 0), Redirect::to("/login")).into_response())
}
