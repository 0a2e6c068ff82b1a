use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use jiff::Timestamp;
use tidings_match::text::pluralize;

use super::{ConfigFile, Outcome, eprint_line, path_flag, print_line, print_table, usage_error, warn};
use crate::account::{OPERATOR, Scope, User, check_token, hash_password, normalize_user_name};
use crate::store::Store;

/// List accounts, add one, set a password, or make an API token
///
/// Run this on the daemon's machine, as the daemon's user and with its settings. It changes the data folder directly,
/// and a running daemon sees the change at once. Once an account exists, every call needs a sign-in or a token.
#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Option<Action>,
    /// The daemon's data folder [default: data]
    #[arg(long, value_name = "DIR", global = true)]
    data: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(Subcommand)]
enum Action {
    /// List the accounts (the default)
    List,
    /// Add an account; its password is asked for, or read from standard input
    Add {
        name: String,
        /// Make the user an admin, who sees everything and manages users; the first account always is one
        #[arg(long)]
        admin: bool,
    },
    /// Set a new password, sign the user out everywhere, and revoke their API tokens
    Password {
        name: String,
        /// Leave their API tokens valid
        #[arg(long)]
        keep_tokens: bool,
    },
    /// Print a new API token, which the settings page can revoke
    Token {
        /// The user that the token acts as
        name: String,
        /// What the token may do [default: all that the user may]
        #[arg(long, value_delimiter = ',')]
        scope: Vec<Scope>,
        /// What the token is for
        #[arg(long, default_value = "command line")]
        label: String,
    },
}

fn new_password_hash() -> Result<String> {
    let mut password = String::new();
    if std::io::stdin().is_terminal() {
        password = rpassword::prompt_password("Password: ")?;
        if password != rpassword::prompt_password("Again: ")? {
            return Err(usage_error("the two passwords differ"));
        }
    } else {
        std::io::stdin().read_line(&mut password).map_err(usage_error)?;
    }
    hash_password(password.trim_end_matches(['\r', '\n'])).map_err(usage_error)
}

fn find_user(store: &Store, name: &str) -> Result<User> {
    store.user_by_name(name)?.ok_or_else(|| usage_error(format!("there is no user `{name}`")))
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let data = self.config.settings(vec![("data", path_flag(&self.data))])?.data;
        let is_new = !data.is_dir();
        if is_new && !matches!(self.action, Some(Action::Add { .. })) {
            return Err(usage_error(format!(
                "there is no data folder {}; give the daemon's with --data",
                data.display()
            )));
        }
        // The store is opened only when needed, so that a daemon can start while a password is being typed.
        let open_store = || -> Result<Store> {
            let store = Store::open_shared(&data)?;
            store.require_coordinator().map_err(usage_error)?;
            Ok(store)
        };
        let is_change = !matches!(self.action, None | Some(Action::List));
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let row = |user: User| {
                    vec![user.name.unwrap_or_default(), if user.admin { "admin" } else { "analyst" }.into()]
                };
                match &open_store()?.users()?.into_iter().map(row).collect::<Vec<_>>()[..] {
                    [] => eprint_line("no accounts yet; add one with `tidings users add NAME`"),
                    rows => print_table(rows)?,
                }
            }
            Action::Add { name, admin } => {
                let name = normalize_user_name(&name).map_err(usage_error)?;
                let hash = new_password_hash()?;
                let added = open_store()?.add_user(&name, &hash, admin)?;
                let user = added.ok_or_else(|| usage_error(format!("there is a user `{name}` already")))?;
                print_line(format_args!(
                    "added {name} to {}, as an {}",
                    data.display(),
                    if user.admin { "admin" } else { "analyst" }
                ))?;
                if is_new {
                    warn(format_args!(
                        "{} is a new data folder; if a daemon has another, give that with --data",
                        data.display()
                    ));
                }
                if user.id == OPERATOR {
                    eprint_line(format_args!("calls now need a sign-in, or a token from `tidings users token {name}`"));
                }
            }
            Action::Password { name, keep_tokens } => {
                let user = find_user(&open_store()?, &name)?;
                let hash = new_password_hash()?;
                let revoked = open_store()?.set_password(user.id, &hash, None, keep_tokens)?;
                if revoked > 0 {
                    eprint_line(format_args!(
                        "revoked {}; make new ones with `tidings users token`",
                        pluralize(revoked, "API token")
                    ));
                }
            }
            Action::Token { name, scope, label } => {
                let store = open_store()?;
                let user = find_user(&store, &name)?;
                let scopes = if scope.is_empty() { user.scopes() } else { &scope };
                check_token(&user, &label, scopes).map_err(usage_error)?;
                let (_, token) = store.add_token(user.id, Some(&label), scopes, Timestamp::now())?;
                print_line(token)?;
            }
        }
        if is_change {
            wait_for_replication(&Store::open_read_only(&data)?)?;
        }
        Ok(Outcome::Success)
    }
}

/// Waits up to five seconds for a cluster's daemon to replicate the change to NATS, and warns if it has not.
fn wait_for_replication(store: &Store) -> Result<()> {
    let last = store.last_journal_entry()?;
    for _ in 0..50 {
        if store.journal_entries(0, last)?.is_empty() {
            return Ok(());
        }
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    warn("NATS does not have this change yet; it is lost if another node takes shard 1 before this one can send it");
    Ok(())
}
