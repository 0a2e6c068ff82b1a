//! Relevance judgements, trained models, and the term statistics of the item stream.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tidings_learn::stats::Vocabulary;
use tidings_learn::topic::{Model, NormalizedScore, Verdict};
use tidings_match::item::Item;
use tidings_match::text::Language;

use super::{Store, json};

/// A judgement as it is stored and exported, with everything that training needs.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Judgement)]
pub struct StoredJudgement {
    /// The item's id. `item` lacks it if the item was sent without one.
    pub id: String,
    /// `relevant`, `not_relevant` or `opened`.
    #[schema(value_type = String)]
    pub verdict: Verdict,
    #[serde(rename = "reading", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub normalized_score: Option<NormalizedScore>,
    /// The item's number on this daemon.
    #[serde(skip)]
    pub arrival: u64,
    #[schema(value_type = Object)]
    pub item: Item,
}

impl Store {
    /// Returns whether the judgement was saved. An `Opened` verdict never replaces an existing judgement.
    pub fn save_judgement(&self, profile: &str, judgement: &StoredJudgement) -> Result<bool> {
        let StoredJudgement { id, verdict, normalized_score, arrival, item } = judgement;
        let conflict = if *verdict == Verdict::Opened { "IGNORE" } else { "REPLACE" };
        let sql = format!(
            "INSERT OR {conflict} INTO judgements (profile, id, source, arrival, verdict, reading, item) VALUES (?, ?, ?, ?, ? ->> '$', ?, ?)"
        );
        let verdict = serde_json::to_string(verdict)?;
        let normalized_score = normalized_score.as_ref().map(serde_json::to_string).transpose()?;
        let kept = self.execute(
            &sql,
            (profile, id, item.source().unwrap_or_default(), arrival, verdict, normalized_score, item.to_json()),
        )? > 0;
        if kept {
            self.drop_model(profile)?;
        }
        Ok(kept)
    }

    pub fn delete_judgement(&self, profile: &str, id: &str, source: &str) -> Result<()> {
        self.execute("DELETE FROM judgements WHERE profile = ? AND id = ? AND source = ?", (profile, id, source))?;
        self.drop_model(profile)
    }

    pub fn delete_judgements(&self, profile: &str) -> Result<()> {
        self.execute("DELETE FROM judgements WHERE profile = ?", [profile])?;
        self.drop_model(profile)
    }

    /// Returns a profile's latest `limit` judgements of each verdict, oldest first. If `id` is given, only judgements
    /// of items with that id are returned.
    pub fn judgements(&self, profile: &str, id: Option<&str>, limit: usize) -> Result<Vec<StoredJudgement>> {
        let only = if id.is_some() { "id = ?2" } else { "?2 IS NULL" };
        let sql = format!(
            "SELECT id, json_quote(verdict), reading, arrival, item FROM judgements WHERE seq IN (
                SELECT seq FROM (SELECT seq, row_number() OVER (PARTITION BY verdict ORDER BY seq DESC) AS age
                    FROM judgements WHERE profile = ?1 AND {only}) WHERE age <= ?3) ORDER BY seq"
        );
        self.query_all(&sql, (profile, id, limit.min(i64::MAX as usize)), |row| {
            let id: String = row.get(0)?;
            let mut item: Item = json(row, 4)?;
            item.set_id(id.clone());
            Ok(StoredJudgement {
                id,
                verdict: json(row, 1)?,
                normalized_score: json(row, 2)?,
                arrival: row.get(3)?,
                item,
            })
        })
    }

    pub fn has_judgements(&self, profile: &str) -> Result<bool> {
        Ok(self.query_u64("SELECT 1 FROM judgements WHERE profile = ?", [profile])? > 0)
    }

    /// Returns `None` if the item has not been judged, or has only been opened.
    pub fn is_relevant(&self, profile: &str, id: &str, source: &str) -> Result<Option<bool>> {
        let sql = "SELECT verdict = 'relevant' FROM judgements WHERE profile = ? AND id = ? AND source = ? AND verdict != 'opened'";
        self.query_one(sql, (profile, id, source), |row| row.get(0))
    }

    /// Returns whether each of the latest judged items was relevant, by item number.
    pub fn verdicts(&self, profile: &str, limit: usize) -> Result<BTreeMap<u64, bool>> {
        let sql = "SELECT arrival, verdict = 'relevant' FROM judgements
            WHERE profile = ? AND arrival > 0 AND verdict != 'opened' ORDER BY seq DESC LIMIT ?";
        Ok(self.query_all(sql, (profile, limit), |row| Ok((row.get(0)?, row.get(1)?)))?.into_iter().collect())
    }

    /// Returns how many items were judged relevant, and how many not relevant.
    pub fn judgement_counts(&self, profile: &str) -> Result<(u64, u64)> {
        let count = |verdict| {
            self.query_u64("SELECT count(*) FROM judgements WHERE profile = ? AND verdict = ?", (profile, verdict))
        };
        Ok((count("relevant")?, count("not_relevant")?))
    }

    /// Returns `None` also for a model that this version cannot read, so that it is trained again.
    pub fn model(&self, profile: &str) -> Result<Option<Model>> {
        Ok(self
            .query_one("SELECT json FROM models WHERE profile = ?", [profile], |row| Ok(json(row, 0).ok()))?
            .flatten())
    }

    pub fn save_model(&self, profile: &str, model: &Model) -> Result<()> {
        self.execute("REPLACE INTO models VALUES (?, ?)", (profile, serde_json::to_string(model)?)).map(drop)
    }

    pub(super) fn drop_model(&self, profile: &str) -> Result<()> {
        self.execute("DELETE FROM models WHERE profile = ?", [profile]).map(drop)
    }

    /// Returns the number of the last item that the stored statistics include, and the statistics.
    pub fn statistics(&self, language: Language) -> Result<Option<(u64, Vocabulary)>> {
        self.query_one("SELECT through, json FROM statistics WHERE language = ?", [language.to_string()], |row| {
            Ok((row.get(0)?, json(row, 1)?))
        })
    }

    pub fn save_statistics(&self, language: Language, through: u64, vocabulary: &Vocabulary) -> Result<()> {
        self.execute(
            "REPLACE INTO statistics VALUES (?, ?, ?)",
            (language.to_string(), through, serde_json::to_string(vocabulary)?),
        )
        .map(drop)
    }
}
