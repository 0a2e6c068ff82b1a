use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::{Value, json};
use tidings_match::text::shorten;

use super::client::{Client, elements, text};
use super::{Done, complain, misuse, say, say_table, warn};
use crate::files::{self, Entry};

/// List the daemon's profiles, or make, change and look into one
#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

#[derive(Subcommand)]
enum Action {
    /// List every profile, and any problem with the profile files (the default)
    List,
    /// Print a profile
    Show { id: String },
    /// Make a profile, or change these parts of one
    Set {
        id: String,
        /// A rule that items must satisfy
        #[arg(long, allow_hyphen_values = true)]
        rule: Option<String>,
        /// The topic, in plain words
        #[arg(long)]
        about: Option<String>,
        /// The language to stem in, or none
        #[arg(long)]
        language: Option<String>,
        /// From 0, only the surest, to 1, miss nothing; 0.5 is usual
        #[arg(long)]
        dial: Option<f64>,
        /// The most alerts a day
        #[arg(long, value_name = "N")]
        daily_cap: Option<u32>,
        /// A webhook, or an address such as mailto:ann@example.org; give it again for more
        #[arg(long, value_name = "URL")]
        notify: Option<Vec<String>>,
        /// Take near misses of the rule too: fuzzy, mmm, paice or pnorm
        #[arg(long, value_name = "MODEL")]
        soft: Option<String>,
        /// How near a miss must come, from 0 to 1
        #[arg(long)]
        threshold: Option<f64>,
        /// Deliver only the best so many, on a schedule
        #[arg(long, value_name = "N")]
        best: Option<u32>,
        /// hourly, daily or weekly
        #[arg(long)]
        schedule: Option<String>,
    },
    /// Make or replace the profiles in a TOML or JSON Lines file
    Put { file: PathBuf },
    /// Stop a profile's alerts, keeping all that it has learned
    Pause { id: String },
    /// Start a paused profile's alerts again
    Resume { id: String },
    /// Delete a profile and its judgements
    Delete { id: String },
    /// Show the terms that a profile has learned, with their weights
    Terms { id: String },
    /// Keep these words at the top of a profile's terms
    Pin {
        id: String,
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Have a profile take no notice of these words
    Ban {
        id: String,
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Neither pin nor ban these words any longer
    Release {
        id: String,
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Show undelivered items that a profile is least sure of, to give feedback on
    Teach { id: String },
    /// Run a scheduled profile now
    Run { id: String },
    /// Show the distinct subjects among a profile's relevant items
    Split {
        id: String,
        /// Make a profile for each, with its judgements, and pause this one
        #[arg(long)]
        apply: bool,
    },
    /// Forget a profile's judgements
    Reset { id: String },
    /// Print a profile with its examples and judgements, for `import` or `eval`
    Export { id: String },
    /// Make or replace a profile from an export
    Import {
        file: PathBuf,
        /// Give it this id, rather than its own
        #[arg(long)]
        id: Option<String>,
    },
}

impl Options {
    pub fn run(self) -> Result<Done> {
        let call = |method, id: &str, rest, body: Option<Value>| {
            self.client.call(method, &Client::profile_path(id, rest)?, body.as_ref())
        };
        let changed = match self.action.as_ref().unwrap_or(&Action::List) {
            Action::List => return self.list(),
            Action::Put { file } => return self.put(file),
            Action::Show { id } => return self.print(&call(Method::GET, id, "", None)?),
            Action::Export { id } => return self.print(&call(Method::GET, id, "/export", None)?),
            Action::Terms { id } => {
                return self.table(&call(Method::GET, id, "/terms", None)?["terms"], &["weight", "term"]);
            }
            Action::Teach { id } => {
                return self
                    .table(&call(Method::GET, id, "/teach", None)?["items"], &["item", "score", "title", "snippet"]);
            }
            Action::Run { id } => {
                let ran = call(Method::POST, id, "/run", None)?;
                return self.table(&ran["alerts"], &["item", "score", "title"]);
            }
            Action::Split { id, apply: true } => {
                return self.summarise(elements(&call(Method::POST, id, "/split", None)?["profiles"]));
            }
            Action::Split { id, apply: false } => {
                let row = |group: &Value| json!({"subject": group["label"], "items": elements(&group["items"]).len(), "example": group["items"][0]["title"]});
                let groups = call(Method::GET, id, "/split", None)?;
                if !self.json && elements(&groups["groups"]).is_empty() {
                    complain("the items judged relevant do not fall into distinct subjects");
                    return Ok(Done::Fully);
                }
                return self
                    .table(&elements(&groups["groups"]).iter().map(row).collect(), &["subject", "items", "example"]);
            }
            Action::Delete { id } => return call(Method::DELETE, id, "", None).map(|_| Done::Fully),
            Action::Set { id, rule, about, language, dial, daily_cap, notify, soft, threshold, best, schedule } => {
                let mut changes = json!({"rule": rule, "about": about, "language": language, "dial": dial, "daily_cap": daily_cap, "notify": notify,
                    "soft": soft, "threshold": threshold, "best": best, "schedule": schedule});
                if let Some(changes) = changes.as_object_mut() {
                    changes.retain(|_, value| !value.is_null());
                }
                let exists = self.client.exists(&Client::profile_path(id, "")?)?;
                call(if exists { Method::PATCH } else { Method::PUT }, id, "", Some(changes))?
            }
            Action::Pause { id } => call(Method::PATCH, id, "", Some(json!({"paused": true})))?,
            Action::Resume { id } => call(Method::PATCH, id, "", Some(json!({"paused": false})))?,
            Action::Reset { id } => call(Method::POST, id, "/reset", None)?,
            action @ (Action::Pin { id, words } | Action::Ban { id, words } | Action::Release { id, words }) => {
                let profile = call(Method::GET, id, "", None)?;
                let list = |key: &str, joins: bool| -> Vec<_> {
                    let others = elements(&profile[key]).iter().map(text).filter(|word| !words.contains(word));
                    others.chain(words.iter().filter(|_| joins).cloned()).collect()
                };
                let changes = json!({"pin": list("pin", matches!(action, Action::Pin { .. })), "ban": list("ban", matches!(action, Action::Ban { .. }))});
                call(Method::PATCH, id, "", Some(changes))?
            }
            Action::Import { file, id } => {
                let export = files::read_json(file).map_err(misuse)?;
                call(
                    Method::POST,
                    &id.clone().unwrap_or_else(|| text(&export["profile"]["id"])),
                    "/import",
                    Some(export),
                )?
            }
        };
        self.summarise(&[changed])
    }

    fn print(&self, value: &Value) -> Result<Done> {
        say(if self.json { value.to_string() } else { serde_json::to_string_pretty(value)? })?;
        Ok(Done::Fully)
    }

    fn table(&self, rows: &Value, columns: &[&str]) -> Result<Done> {
        if self.json {
            return self.print(rows);
        }
        let row = |row: &Value| {
            columns
                .iter()
                .map(|column| shorten(&text(&row[column]), if *column == "item" { 200 } else { 60 }))
                .collect()
        };
        match elements(rows) {
            [] => complain("nothing to show yet"),
            rows => say_table(
                &[columns.iter().map(|column| column.to_uppercase()).collect()]
                    .into_iter()
                    .chain(rows.iter().map(row))
                    .collect::<Vec<_>>(),
            )?,
        }
        Ok(Done::Fully)
    }

    fn summarise(&self, profiles: &[Value]) -> Result<Done> {
        if self.json {
            return Ok(profiles.iter().try_for_each(say).map(|()| Done::Fully)?);
        }
        let row = |profile: &Value| {
            let status = &profile["status"];
            let examples = Some(elements(&profile["examples"]).len())
                .filter(|count| *count > 0)
                .map(|count| tidings_match::text::count(count, "example"));
            let parts = [
                profile["rule"].as_str().map(String::from),
                profile["about"].as_str().map(|about| format!("about {about}")),
                examples,
            ];
            let what = parts
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join("; ")
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ");
            let state = if profile["paused"] == true { "paused" } else { "on" };
            let judged = format!("{} yes, {} no", status["relevant"], status["not_relevant"]);
            vec![
                text(&profile["id"]),
                state.into(),
                text(&status["alerts"]),
                judged,
                status["file"].as_str().unwrap_or("API").into(),
                shorten(&what, 70),
            ]
        };
        let heading = ["ID", "STATE", "ALERTS", "JUDGED", "FROM", "WANTS"].map(String::from).to_vec();
        match profiles {
            [] => complain("no profiles yet; make one with `tidings profiles set ID --about '...'`"),
            _ => say_table(&[heading].into_iter().chain(profiles.iter().map(row)).collect::<Vec<_>>())?,
        }
        Ok(Done::Fully)
    }

    fn list(&self) -> Result<Done> {
        let mut profiles = Vec::new();
        let last = self.client.pages("/v1/profiles", &[], None, |page| {
            profiles.extend_from_slice(elements(&page["profiles"]));
            Ok(())
        })?;
        elements(&last["problems"]).iter().for_each(|problem| warn(text(&problem["detail"])));
        for fault in profiles.iter().map(|profile| &profile["status"]["fault"]).filter(|fault| fault.is_object()) {
            let state = if fault["set_aside"] == true { "is set aside" } else { "could not decide some items" };
            warn(format_args!("profile {} {state}: {}", text(&fault["profile"]), text(&fault["reason"])));
        }
        self.summarise(&profiles)
    }

    fn put(&self, file: &Path) -> Result<Done> {
        let (mut profiles, mut errors) = (Vec::new(), Vec::new());
        files::read_profiles(file, |entry| match entry {
            Entry::Profile(at, profile) => profiles.push((at, profile)),
            Entry::Error(error) => errors.push(error),
            Entry::Warning(warning) => warn(warning),
        });
        let mut saved = Vec::new();
        for (at, profile) in profiles {
            match Client::profile_path(&profile.id, "")
                .and_then(|path| self.client.call(Method::PUT, &path, Some(&json!(profile))))
            {
                Ok(view) => saved.push(view),
                Err(error) if error.is::<super::UsageError>() => errors.push(at.message("", error)),
                Err(error) => return Err(error),
            }
        }
        if saved.is_empty() && !errors.is_empty() {
            return Err(misuse(errors.join("\n")));
        }
        errors.iter().for_each(complain);
        self.summarise(&saved).map(|_| Done::with(errors.len()))
    }
}
