//! The settings page: the user's time zone, quiet hours, password and tokens, and for an admin the accounts.

use askama::Template;
use axum::extract::State;

use super::{Layout, Page, render};
use crate::account::{OPERATOR, Scope, User};
use crate::service::database::Database;
use crate::store::Token;
use crate::web::access::Caller;

#[derive(Template)]
#[template(path = "settings.html")]
struct Settings {
    layout: Layout,
    zones: Vec<String>,
    tokens: Vec<Token>,
    users: Vec<User>,
}

pub async fn settings(State(database): State<Database>, caller: Caller, layout: Layout) -> Page {
    let found = database.query(move |store| {
        Ok((store.tokens(caller.user.id)?, if caller.has(Scope::Admin) { store.users()? } else { Vec::new() }))
    });
    let (tokens, users) = found.await?;
    render(&Settings {
        layout,
        zones: jiff::tz::db().available().map(|name| name.to_string()).collect(),
        tokens,
        users,
    })
}
