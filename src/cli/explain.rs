use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Args};
use jiff::Timestamp;
use reqwest::Method;
use serde_json::{Value, json};
use tidings_match::item::Item;
use tidings_match::rule::Verdict;

use super::client::Client;
use super::inputs::{Inputs, report};
use super::{ConfigFile, Done, load, misuse, say, say_table};
use crate::engine::{Engine, Explanation, History};
use crate::profile::Profile;
use crate::settings::Settings;

/// Say why a profile does or does not match an item, clause by clause
///
/// With --rule or --profiles it works alone; otherwise it asks the daemon.
///
/// Examples:
///   tidings explain --rule 'oil NOT "palm oil"' --text 'Palm oil fell'
///   tidings explain --profiles profiles --profile oil story.json
///   tidings explain --profile oil --item wire-1042
#[derive(Args)]
#[command(verbatim_doc_comment, group(ArgGroup::new("what").required(true).multiple(true).args(["profile", "profiles", "rule"])))]
pub struct Options {
    /// The profile's id, which may be left out if --profiles holds just one
    #[arg(long, value_name = "ID", conflicts_with = "rule")]
    profile: Option<String>,
    /// Read profiles and lists from this file or folder
    #[arg(long, value_name = "PATH")]
    profiles: Option<PathBuf>,
    /// A rule to try, in place of a profile
    #[arg(long, allow_hyphen_values = true)]
    rule: Option<String>,
    /// The language of --rule [default: en]
    #[arg(long, requires = "rule")]
    language: Option<String>,
    /// The id of an item that the daemon has stored
    #[arg(long, value_name = "ID", conflicts_with_all = ["profiles", "rule", "text", "paths"])]
    item: Option<String>,
    /// That item's source, if several have its id
    #[arg(long, requires = "item")]
    source: Option<String>,
    /// The item's text, in place of a file
    #[arg(long, conflicts_with = "paths")]
    text: Option<String>,
    #[command(flatten)]
    inputs: Inputs,
    /// Print JSON, as the HTTP API gives it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
    #[command(flatten)]
    config: ConfigFile,
}

impl Options {
    pub fn run(self) -> Result<Done> {
        let settings = self.config.settings(Vec::new())?;
        let local = self.local(&settings)?;
        let path = || Client::profile_path(self.profile.as_deref().unwrap_or_default(), "/explain");
        if let Some(item) = &self.item {
            self.show(self.client.get(&path()?, &[("item", Some(item)), ("source", self.source.as_ref())])?)?;
            return Ok(Done::Fully);
        }
        let explain = |item: Item| match &local {
            Some((engine, id)) => self.show(json!(engine.explain(id, &engine.document(item, Timestamp::now())))),
            None => self.show(self.client.call(Method::POST, &path()?, Some(&json!(item)))?),
        };
        if let Some(text) = &self.text {
            return explain(Item::from_text(text).map_err(misuse)?).map(|()| Done::Fully);
        }
        let (mut refused, mut warned) = (0, 0);
        for stretch in self.inputs.open(&settings.fields)? {
            for (line, outcome) in
                stretch.records.into_iter().map(|record| (record.line, record.into_item(&settings.fields)))
            {
                report(&stretch.name, line, outcome.as_ref(), &mut warned);
                refused += usize::from(outcome.is_err());
                outcome.map_or(Ok(()), explain)?;
            }
        }
        Ok(Done::with(refused))
    }

    /// An engine that holds the profile, and its id; `None` if the daemon is to be asked.
    fn local(&self, settings: &Settings) -> Result<Option<(Engine, String)>> {
        let mut engine = match &self.profiles {
            Some(path) => load::engine(path, settings)?,
            None if self.rule.is_some() => load::empty(settings)?,
            None => return Ok(None),
        };
        let id = match (&self.rule, &self.profile) {
            (Some(rule), _) => {
                let profile = Profile {
                    id: "rule".into(),
                    rule: Some(rule.clone()),
                    language: self.language.clone(),
                    ..Profile::default()
                };
                engine.install(engine.compile(&profile, &[], true).map_err(misuse)?, History::default());
                profile.id
            }
            (_, Some(id)) if engine.has_profile(id) => id.clone(),
            (_, Some(id)) => return Err(misuse(format!("there is no profile `{id}` in these files"))),
            _ if engine.profile_count() == 1 => engine.id_of(tidings_match::matcher::Slot(0)).to_owned(),
            _ => return Err(misuse("say which profile, with --profile ID")),
        };
        Ok(Some((engine, id)))
    }

    fn show(&self, answer: Value) -> Result<()> {
        if self.json {
            return Ok(say(answer)?);
        }
        let delivered = answer["delivered"]
            .as_bool()
            .map(|delivered| if delivered { " It was delivered." } else { " It was not delivered." });
        let Explanation { profile, item, matched, reason, rule, keys, model } = serde_json::from_value(answer)?;
        say(format_args!(
            "{profile} {} {item}: {reason}.{}",
            if matched { "matches" } else { "does not match" },
            delivered.unwrap_or_default()
        ))?;
        if let Some(rule) = rule {
            let mut rows = Vec::new();
            outline(&rule, 1, &mut rows);
            say_table(&rows)?;
            say(format_args!(
                "  keys: {}",
                keys.map_or("none, so the rule is run on every item".into(), |keys| tidings_match::text::shorten(
                    &keys.join(", "),
                    400
                ))
            ))?;
        }
        if let Some(model) = model {
            let terms: Vec<_> = model
                .terms
                .iter()
                .filter(|term| term.weight != 0.0)
                .map(|term| format!("{} {:+}", term.text, term.weight))
                .collect();
            say(format_args!("  score {:.2}, threshold {:.2}", model.score, model.threshold))?;
            for (label, terms) in
                [("has", terms), ("lacks", model.missing)].into_iter().filter(|(_, terms)| !terms.is_empty())
            {
                say(format_args!("  {label}: {}", terms.join(", ")))?;
            }
        }
        Ok(())
    }
}

fn outline(verdict: &Verdict, depth: usize, rows: &mut Vec<Vec<String>>) {
    let mark = if verdict.matched { "yes" } else { "no " };
    let weight = verdict.weight.map(|weight| format!("^{weight}")).unwrap_or_default();
    rows.push(vec![
        format!("{:1$}{mark} {2}{weight}", "", 2 * depth, tidings_match::text::shorten(&verdict.clause, 60)),
        verdict.note.clone(),
    ]);
    verdict.parts.iter().for_each(|part| outline(part, depth + 1, rows));
}
