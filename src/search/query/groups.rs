//! Finding whether a profile's relevant items form one topic or several.

use anyhow::Result;
use serde::Serialize;
use tidings_learn::cluster::{distinct_groups, label};
use tidings_learn::topic::{MAX_JUDGEMENTS_PER_VERDICT, Verdict};
use tidings_match::item::Document;
use utoipa::ToSchema;

use super::Searcher;
use crate::alert::{snippet, title};

/// How many terms name a group.
const LABEL_TERMS: usize = 4;

#[derive(Serialize, ToSchema)]
pub struct Group {
    /// The words that distinguish this group from the others.
    pub label: String,
    pub items: Vec<GroupedItem>,
}

#[derive(Serialize, ToSchema)]
pub struct GroupedItem {
    pub item: String,
    /// Empty if the item has no source.
    pub source: String,
    pub title: String,
}

impl Searcher<'_> {
    /// Clusters the profile's examples and the latest items judged relevant. The result is empty unless they form
    /// distinct groups.
    pub fn groups(&mut self) -> Result<Vec<Group>> {
        let id = self.require_target_profile()?.profile.id.clone();
        let judged = self.store.judgements(&id, None, MAX_JUDGEMENTS_PER_VERDICT)?.into_iter();
        let mut wanted: Vec<_> = judged.filter(|one| one.verdict == Verdict::Relevant).map(|one| one.item).collect();
        for example in
            self.store.profile(&id)?.into_iter().flat_map(|stored| stored.examples).take(MAX_JUDGEMENTS_PER_VERDICT)
        {
            if !wanted.iter().any(|item| item.id() == example.id()) {
                wanted.push(example);
            }
        }
        let mut documents = Vec::new();
        let mut vectors = Vec::new();
        for item in wanted {
            let document = Document::new(item, Default::default());
            let text = self.terms.analyse(&document.text);
            self.terms.load_frequencies(text.counts.iter().map(|(term, _)| *term), &self.index)?;
            vectors.push(self.terms.vector(&text));
            documents.push(document);
        }
        let item = |member: &usize| {
            let document = &documents[*member];
            let title = Some(title(document)).filter(|title| !title.is_empty());
            GroupedItem {
                item: document.item.id().into(),
                source: document.item.source().unwrap_or_default().into(),
                title: title.unwrap_or_else(|| snippet(document.body(), 0..0)),
            }
        };
        let group = |members: Vec<usize>| Group {
            label: self.terms.label(label(&members, &vectors, LABEL_TERMS)),
            items: members.iter().map(item).collect(),
        };
        Ok(distinct_groups(&vectors).into_iter().map(group).collect())
    }
}
