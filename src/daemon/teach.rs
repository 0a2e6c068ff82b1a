//! Looking into a learned profile: its terms, and the items that it is least sure of.

use anyhow::Result;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tidings_learn::stats::each_term;
use tidings_learn::topic::Model;
use tidings_match::item::Document;
use tidings_match::text::{Language, Word, fold::lower};
use utoipa::ToSchema;

use super::{Core, Refusal};
use crate::alert::{rounded, snippet, title};

/// How many judged items of each verdict are read to find a word for each stem.
const LOOKED_AT: usize = 100;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LearnedTerm {
    /// A word as items spell it, which `pin` and `ban` take.
    #[schema(value_type = String)]
    pub term: Word,
    #[schema(value_type = String)]
    pub stem: Word,
    pub weight: f32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Doubt {
    pub item: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    pub score: f32,
    pub title: String,
    pub snippet: String,
}

impl Core {
    fn learned(&self, id: &str) -> Result<(Language, &Model), Refusal> {
        let why_not = if self.stored_profile(id)?.profile.learns() {
            "is still being trained"
        } else {
            "is a rule alone, and learns nothing"
        };
        self.engine.model(id).ok_or_else(|| Refusal::Conflict(format!("the profile `{id}` {why_not}")))
    }

    /// Heaviest first, whether for or against.
    pub(super) fn learned_terms(&self, id: &str, limit: usize) -> Result<Vec<LearnedTerm>, Refusal> {
        let (language, model) = self.learned(id)?;
        let stored = self.stored_profile(id)?;
        let own = tidings_match::item::Item::from_text(&format!(
            "{} {}",
            stored.profile.about.unwrap_or_default(),
            stored.profile.pin.join(" ")
        ))
        .ok();
        let judged = self.store.judgements(id, None, LOOKED_AT)?.into_iter().map(|judged| judged.item);
        let stems = model.weights.iter().take(limit).map(|(stem, _)| stem);
        // Some terms come from unjudged items.
        let holders = self.engine.corpus(language).map(|corpus| corpus.latest_with(stems)).unwrap_or_default();
        let holders = holders.into_iter().filter_map(|number| self.store.item(number).transpose());
        let recent = holders.map(|stored| Ok(stored?.item)).collect::<Result<Vec<_>>>()?;
        let mut spellings: HashMap<&Word, Option<Word>> =
            model.weights.iter().take(limit).map(|(stem, _)| (stem, None)).collect();
        for document in own
            .into_iter()
            .chain(stored.examples)
            .chain(judged)
            .chain(recent)
            .map(|item| Document::new(item, Default::default()))
        {
            for passage in &document.text {
                each_term(passage, 0..passage.tokens.len(), language, |stem, bytes| {
                    if let Some(shortest) = spellings
                        .get_mut(&stem)
                        .filter(|shortest| shortest.as_ref().is_none_or(|word| bytes.len() < word.len()))
                    {
                        *shortest = Some(lower(&passage.text[bytes]));
                    }
                });
            }
        }
        let term = |(stem, weight): &(Word, f32)| LearnedTerm {
            term: spellings[stem].clone().unwrap_or_else(|| stem.clone()),
            stem: stem.clone(),
            weight: rounded(*weight),
        };
        Ok(model.weights.iter().take(limit).map(term).collect())
    }

    /// Recent items that were neither delivered nor judged, those that a judgement would tell most about first.
    pub(super) fn doubts(&self, id: &str, limit: usize) -> Result<Vec<Doubt>, Refusal> {
        self.learned(id)?;
        let examples = self.stored_profile(id)?.examples;
        let mut doubts = Vec::new();
        for (number, probability) in self.engine.least_sure(id) {
            if doubts.len() == limit {
                break;
            }
            if self.store.reading(number, id)?.is_some() {
                continue;
            }
            let Some(stored) = self.store.item(number)? else { continue };
            let judged = self.store.judgements(id, Some(stored.item.id()), 10)?;
            if judged.iter().any(|judged| judged.arrival == number)
                || examples.iter().any(|example| example.id() == stored.item.id())
            {
                continue;
            }
            let document = Document::new(stored.item, stored.arrived);
            if self.engine.passes_rule(id, &document).map_err(|why| Refusal::Conflict(why.to_string()))? {
                let (item, source) = (document.item.id().to_owned(), document.item.source().map(String::from));
                doubts.push(Doubt {
                    item,
                    source,
                    score: rounded(probability),
                    title: title(&document),
                    snippet: snippet(&document.text[1], 0..0),
                });
            }
        }
        Ok(doubts)
    }
}
