//! Judgements: given, changed, withdrawn, reset, and carried from one daemon to another.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tidings_formats::{ReadError, Record, typed};
use tidings_learn::topic::Verdict;
use tidings_match::item::Document;

use super::profiles::no_profile;
use super::{Core, Daemon, Refusal};
use crate::account::UserId;
use crate::net::masked;
use crate::profile::{Example, Feedback, Profile};
use crate::store::{StoredJudgement, StoredProfile};

const JUDGED_AT_ONCE: usize = 1000;

/// A profile with all that it has learned from.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Export {
    pub profile: Profile,
    #[serde(default)]
    pub judgements: Vec<StoredJudgement>,
}

impl Daemon {
    /// Stores each judgement. Gives, in order, the profile that it was for or why it was refused.
    /// With an `owner`, another's profile is not there. An item that may be on NATS is waited for with `patience`.
    pub async fn take_feedback(
        &self,
        records: Vec<Record>,
        owner: Option<UserId>,
        patience: std::time::Duration,
    ) -> Result<Vec<Result<String, Refusal>>> {
        let read = |record: Record| record.into_value().and_then(|value| typed::<Feedback>(&value));
        let feedback: Vec<_> = records.into_iter().map(read).collect();
        let outcomes = self.judge_all(&feedback, owner).await?;
        match &self.nats {
            // All are given again, not just the missed, so that the last word on an item stays the last.
            Some(nats) if outcomes.iter().any(|outcome| matches!(outcome, Err(Refusal::NoItem(_)))) => {
                self.catch_up_within(nats, patience).await?;
                self.judge_all(&feedback, owner).await
            }
            _ => Ok(outcomes),
        }
    }

    /// In parts, between which matching carries on.
    async fn judge_all(
        &self,
        feedback: &[Result<Feedback, ReadError>],
        owner: Option<UserId>,
    ) -> Result<Vec<Result<String, Refusal>>> {
        let mut outcomes = Vec::with_capacity(feedback.len());
        for part in feedback.chunks(JUDGED_AT_ONCE) {
            let part = part.to_vec();
            outcomes.extend(self.change(move |core| core.judge(part, owner)).await?);
        }
        Ok(outcomes)
    }
}

impl Core {
    pub fn judge(
        &mut self,
        feedback: Vec<Result<Feedback, ReadError>>,
        owner: Option<UserId>,
    ) -> Result<Vec<Result<String, Refusal>>> {
        let mut changes = Vec::new();
        let outcomes = self.store.transaction(|| {
            let outcome = |feedback: Result<Feedback, ReadError>| match feedback
                .map_err(Refusal::invalid)
                .and_then(|feedback| Ok((self.record(&feedback, owner)?, feedback.profile)))
            {
                Err(Refusal::Failed(error)) => Err(error),
                Err(refusal) => Ok(Err(refusal)),
                Ok((change, profile)) => {
                    changes.extend(change.map(|change| (profile.clone(), change)));
                    Ok(Ok(profile))
                }
            };
            feedback.into_iter().map(outcome).collect::<Result<Vec<_>>>()
        })?;
        self.metrics.judgements.inc_by(changes.len() as u64);
        for (profile, (judged, verdict)) in changes {
            self.engine.judge(&profile, judged.item, judged.arrival, verdict, judged.reading);
        }
        Ok(outcomes)
    }

    /// Stores one piece of feedback, and gives the judgement and its new verdict if that changed anything.
    fn record(
        &self,
        feedback: &Feedback,
        owner: Option<UserId>,
    ) -> Result<Option<(StoredJudgement, Option<Verdict>)>, Refusal> {
        let (profile, verdict) = (&feedback.profile, feedback.verdict().map_err(Refusal::invalid)?);
        if self.store.profile_owner(profile)?.is_none_or(|holder| owner.is_some_and(|owner| owner != holder)) {
            return Err(no_profile(profile));
        }
        let mut earlier = self.store.judgements(profile, Some(&feedback.item), usize::MAX)?;
        let stored = self.find_item(&feedback.item, feedback.source.as_deref());
        let source = stored
            .as_ref()
            .map_or(feedback.source.clone(), |stored| Some(stored.item.source().unwrap_or_default().into_owned()));
        earlier
            .retain(|judged| source.as_ref().is_none_or(|source| judged.item.source().unwrap_or_default() == *source));
        let mut judged = match (earlier.pop(), stored) {
            (_, Err(refusal @ (Refusal::Invalid(_) | Refusal::Failed(_)))) | (None, Err(refusal)) => {
                return Err(refusal);
            }
            (Some(earlier), _) if Some(earlier.verdict) == verdict => return Ok(None),
            // An imported judgement can be changed though its item never came here.
            (Some(earlier), Err(_)) => earlier,
            (Some(earlier), Ok(stored)) => StoredJudgement { item: stored.item, arrival: stored.seq, ..earlier },
            (None, Ok(_)) if verdict.is_none() => return Ok(None),
            (None, Ok(stored)) => {
                let near_miss = || self.engine.near_miss(profile, &Document::new(stored.item.clone(), stored.arrived));
                let reading = self.store.reading(stored.seq, profile)?.unwrap_or_else(near_miss);
                StoredJudgement {
                    id: feedback.item.clone(),
                    verdict: Verdict::Opened,
                    reading,
                    arrival: stored.seq,
                    item: stored.item,
                }
            }
        };
        let Some(given) = verdict else {
            self.store.delete_judgement(profile, &judged.id, &judged.item.source().unwrap_or_default())?;
            return Ok(Some((judged, None)));
        };
        judged.verdict = given;
        self.understand([(judged.arrival, &mut judged.item)])?;
        Ok(self.store.save_judgement(profile, &judged)?.then_some((judged, verdict)))
    }

    /// Forgets every judgement, so that the profile starts again from its statement and examples.
    pub fn reset_profile(&mut self, id: &str) -> Result<(), Refusal> {
        let stored = StoredProfile { born: self.engine.seen(), ..self.stored_profile(id)? };
        self.store.transaction(|| self.store.delete_judgements(id).and_then(|()| self.store.save_profile(&stored)))?;
        self.reinstall(&stored)
    }

    /// Examples are written out whole, so that the export needs nothing else. Secrets in addresses are not.
    pub fn export_profile(&self, id: &str) -> Result<Export, Refusal> {
        let StoredProfile { mut profile, examples, .. } = self.stored_profile(id)?;
        profile.examples = examples.into_iter().map(|item| Example::Inline(Box::new(item))).collect();
        profile.notify.iter_mut().for_each(|address| *address = masked(address));
        Ok(Export { profile, judgements: self.store.judgements(id, None, usize::MAX)? })
    }

    /// Makes or replaces a profile, and adds the judgements to any that it has. Says whether it is new.
    pub fn import_profile(&mut self, Export { profile, judgements }: Export, owner: UserId) -> Result<bool, Refusal> {
        let id = profile.id.clone();
        self.put_profile_after(profile, owner, |core| {
            judgements.into_iter().try_for_each(|judged| {
                let here = core.store.items_named(&judged.id, Some(&judged.item.source().unwrap_or_default()))?;
                core.store
                    .save_judgement(
                        &id,
                        &StoredJudgement { arrival: here.first().map_or(0, |stored| stored.seq), ..judged },
                    )
                    .map(drop)
            })
        })
    }
}
