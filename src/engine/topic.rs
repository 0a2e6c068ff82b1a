//! The state of a profile that learns: its training set, its model and its delivery counts.

use std::sync::Arc;

use jiff::Timestamp;
use tidings_embed::Embedder;
use tidings_learn::stats::BagOfWords;
use tidings_learn::topic::{
    JudgedItem, MAX_JUDGEMENTS_PER_VERDICT, Model, NormalizedScore, ThresholdInputs, TrainingSet, Verdict,
};
use tidings_match::item::{Document, Item};
use tidings_match::text::Language;

use super::training::Priority;
use crate::profile::{Profile, ProfileError};

/// Counts of what a profile has delivered.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeliveryCounts {
    pub alerts: u64,
    /// The arrival number of the last item delivered or, if there is none, of the last item before the profile was
    /// made.
    pub last_arrival: u64,
    /// The day of the last alert, as a count of UTC days since 1970.
    pub day: i64,
    /// How many alerts were raised on `day`.
    pub today: u32,
}

impl DeliveryCounts {
    pub fn day_of(time: Timestamp) -> i64 {
        time.as_second().div_euclid(86_400)
    }

    pub(super) fn on(&self, day: i64) -> u32 {
        if day == self.day { self.today } else { 0 }
    }
}

/// The stored state with which a profile is installed.
#[derive(Clone, Default)]
pub struct StoredState {
    pub delivery_counts: DeliveryCounts,
    /// Each judged item with its arrival number, its verdict and its score before it was judged, oldest first.
    pub judgements: Vec<(Item, u64, Verdict, Option<NormalizedScore>)>,
    /// How many explicit judgements there are, including those not in `judgements`.
    pub judged: u32,
    /// The stored model. It must be `None` unless it is up to date with the profile and its judgements.
    pub model: Option<Model>,
}

#[derive(Default)]
pub struct Topic {
    pub training_set: TrainingSet,
    /// The source and id of each item in the training set's judgements, in the same order.
    judged_items: Vec<(String, String)>,
    pub model: Option<Model>,
    pub dial: f32,
    pub daily_cap: Option<u32>,
    pub delivery_counts: DeliveryCounts,
    /// The engine's revision when the model last became out of date.
    pub wanted_revision: u64,
    /// The revision that the model reflects.
    pub trained_revision: u64,
    pub in_training: bool,
    /// The most urgent queue in which the topic is waiting, if any.
    pub queued: Option<Priority>,
}

fn bag(item: Item, language: Language) -> Arc<BagOfWords> {
    Arc::new(BagOfWords::of(&Document::new(item, Timestamp::UNIX_EPOCH), language))
}

impl Topic {
    pub fn new(
        profile: &Profile,
        examples: &[(u64, Item)],
        language: Language,
        embedder: Option<&Embedder>,
    ) -> Result<Self, ProfileError> {
        if profile.meaning == Some(true) && embedder.is_none() {
            return Err(ProfileError::NoEmbeddingModel);
        }
        let embedder = embedder.filter(|_| profile.meaning != Some(false));
        let about = profile.about.as_deref().unwrap_or_default();
        let mut statement = BagOfWords::of_text(about, language);
        statement.embedding = embedder.and_then(|embedder| embedder.embed(about));
        let mut examples = examples.to_vec();
        if let Some(embedder) = embedder {
            let items: Vec<_> = examples.iter_mut().map(|(_, item)| item).collect();
            super::embed_items(embedder, items);
        }
        let of_text = |text: &str| Arc::new(BagOfWords::of_text(text, language));
        let example = |(arrival, item): &(u64, Item)| JudgedItem {
            bag: bag(item.clone(), language),
            arrival: *arrival,
            verdict: Verdict::Relevant,
            normalized_score: None,
        };
        let training_set = TrainingSet {
            language,
            statement: Arc::new(statement),
            embedder: embedder.map(|embedder| embedder.name.clone()),
            examples: examples.iter().map(example).collect(),
            pinned: of_text(&profile.pin.join(" ")),
            banned: of_text(&profile.ban.join(" ")),
            update: profile.update,
            features: profile.features,
            classifier: profile.classifier,
            ..TrainingSet::default()
        };
        let has_terms = |bag: &BagOfWords| !bag.terms().is_empty();
        if !has_terms(&training_set.statement)
            && profile.examples.len() == examples.len()
            && !training_set.examples.iter().any(|example| has_terms(&example.bag))
        {
            return Err(ProfileError::NothingToLearnFrom);
        }
        if let Some((term, _)) = training_set
            .pinned
            .terms()
            .iter()
            .find(|(term, _)| training_set.banned.terms().iter().any(|(other, _)| other == term))
        {
            return Err(ProfileError::PinnedAndBanned { term: term.to_string() });
        }
        Ok(Self { training_set, dial: profile.dial() as f32, daily_cap: profile.daily_cap, ..Self::default() })
    }

    pub fn resume(&mut self, state: StoredState, language: Language, revision: u64) {
        for (item, arrival, verdict, normalized_score) in state.judgements {
            self.judge(item, arrival, Some(verdict), normalized_score, language);
        }
        self.delivery_counts = state.delivery_counts;
        self.model = state.model;
        self.training_set.judged = state.judged;
        self.wanted_revision = revision;
        self.trained_revision = revision;
    }

    /// Replaces any earlier judgement of the item. With no verdict, only withdraws the earlier one.
    pub fn judge(
        &mut self,
        item: Item,
        arrival: u64,
        verdict: Option<Verdict>,
        normalized_score: Option<NormalizedScore>,
        language: Language,
    ) {
        let name = (item.source().unwrap_or_default().into_owned(), item.id().to_owned());
        if let Some(earlier) = self.judged_items.iter().position(|other| *other == name) {
            let counted = self.forget(earlier) != Verdict::Opened;
            self.training_set.judged = self.training_set.judged.saturating_sub(counted.into());
        }
        let Some(verdict) = verdict else { return };
        let same_verdict =
            || self.training_set.judgements.iter().enumerate().filter(|(_, judged)| judged.verdict == verdict);
        if same_verdict().count() >= MAX_JUDGEMENTS_PER_VERDICT
            && let Some((oldest, _)) = same_verdict().next()
        {
            self.forget(oldest);
        }
        self.training_set.judgements.push(JudgedItem { bag: bag(item, language), arrival, verdict, normalized_score });
        self.training_set.judged += u32::from(verdict != Verdict::Opened);
        self.judged_items.push(name);
    }

    fn forget(&mut self, at: usize) -> Verdict {
        self.judged_items.remove(at);
        self.training_set.judgements.remove(at).verdict
    }

    pub fn threshold_inputs(&self, delivery_counts: &DeliveryCounts, arrival: u64) -> ThresholdInputs {
        ThresholdInputs {
            dial: self.dial,
            alerts: delivery_counts.alerts,
            items_since_alert: arrival.saturating_sub(delivery_counts.last_arrival),
        }
    }
}
