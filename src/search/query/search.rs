//! Finding and ranking: coarsely by the terms that the catalogue lists, then finely by the items' own text.

use std::rc::Rc;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use tidings_learn::rank::feedback::{centroid, expanded};
use tidings_learn::rank::measure::{Fit, Measure};
use tidings_learn::rank::refine::refined;
use tidings_learn::rank::text::{Term, Text, Weighted, best};
use tidings_learn::stats::{Sum, each_term};
use tidings_match::item::Document;
use tidings_match::rule::{Clause, Form, Need, Test, relative_weights};
use tidings_match::text::{Format, Language, Passage, shorten};

use super::{Archive, Selection, SoftRanking, texts};
use crate::search::index::Period;

/// How many entries of the catalogue the coarse stage reads, rarest terms first, and how many items it hands on.
const POSTINGS: usize = 300_000;
const SHORTLIST: usize = 1000;
/// A rule is tried on no more items than this, and stops at this many matches, newest first.
const MOST_TRIED: usize = 200_000;
pub const MOST_MATCHES: usize = 10_000;
const MOST_TERMS: usize = 200;
/// Blind feedback takes this many results as wanted, each weighed by its score to this power.
const BLIND: (usize, i32) = (10, 4);
/// The share of a query's weight that goes to the terms of wanted items, and to suggested words.
const FEEDBACK_SHARE: f32 = 0.7;
const EXPANSION_SHARE: f32 = 0.3;
const EXPANSION: usize = 20;

#[derive(Default)]
pub struct Found {
    /// Best first, each with its score.
    pub items: Vec<(u64, f32)>,
    /// The terms that were asked for, before any feedback.
    pub query: Weighted,
    /// Those that it was ranked by.
    pub moved: Weighted,
    pub rule: Option<Clause>,
}

type Pool = Vec<(u64, Rc<Text>)>;

fn best_first(mut items: Vec<(u64, f32)>) -> Vec<(u64, f32)> {
    items.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(b.0.cmp(&a.0)));
    items
}

impl Archive<'_> {
    pub fn find(&mut self, selection: &Selection) -> Result<Found> {
        selection.check()?;
        if selection.profile.is_some() {
            return self.find_watched(selection);
        }
        let (period, measure) = (selection.period()?, selection.measure.unwrap_or(self.setting.methods.measure));
        let mut rule = selection.rule.as_deref().map(|rule| self.parse(rule)).transpose()?;
        if let (Some(soft), Some(rule)) = (selection.soft, &rule) {
            let (query, items) = (self.terms_of_rule(rule)?, best_first(self.softly(soft, rule, period)?));
            return Ok(Found { items, moved: query.clone(), query, rule: Some(rule.loosened()) });
        }
        let mut query = selection.text.as_deref().map(|text| self.terms_of_text(text)).transpose()?.unwrap_or_default();
        let is_by_words = !query.is_empty() || !selection.like.is_empty();
        if let Some(text) = selection.text.as_deref().filter(|_| !is_by_words) {
            // All its words are function words, or unknown. As a phrase it may still be a name.
            let Ok(phrase) = self.parse(&tidings_match::rule::literal(text)) else { return Ok(Found::default()) };
            rule =
                Some(Clause { test: Test::All(rule.into_iter().chain([phrase]).collect()), span: 0..0, weight: 1.0 });
        }
        let mut matches = None;
        if let Some(rule) = rule.as_ref().filter(|_| !is_by_words) {
            query = self.terms_of_rule(rule)?;
            matches = Some(self.confirmed(&rule.need(), period, 0, |document| rule.matches(document).then_some(()))?);
        }
        let matches: Option<Pool> = matches.map(|found| found.into_iter().map(|(at, text, ())| (at, text)).collect());
        let rank = |this: &mut Self, moved: &Weighted, fit_share: f32| {
            let pool = matches.clone().map_or_else(|| this.shortlist(moved, rule.as_ref(), period), Ok)?;
            this.rank(&pool, measure, moved, (&query, fit_share))
        };
        let (mut moved, mut fit_share) = (query.clone(), 1.0);
        if !selection.expand.is_empty() {
            let first = rank(self, &moved, fit_share)?;
            let seeds = self.seeds(selection.text.as_deref(), rule.as_ref().zip(selection.rule.as_deref()));
            let related = self.related(&query, &first, &seeds, &selection.expand)?;
            let terms = related.iter().take(EXPANSION).flat_map(|one| one.terms.iter().map(|term| (*term, one.weight)));
            (moved, fit_share) = (expanded(&moved, &Vec::from_iter(terms), EXPANSION_SHARE), 1.0 - EXPANSION_SHARE);
        }
        let (like, unlike) = (self.named(&selection.like)?, self.named(&selection.unlike)?);
        let mut wanted: Vec<_> = like.iter().map(|number| (*number, 1.0)).collect();
        if selection.blind && like.is_empty() {
            let first = rank(self, &moved, fit_share)?;
            let assumed = first.iter().filter(|(number, _)| !unlike.contains(number)).take(BLIND.0);
            wanted.extend(assumed.map(|(number, score)| (*number, (score / first[0].1).max(0.01).powi(BLIND.1))));
        }
        if !wanted.is_empty() {
            let (yes, no) = (self.sample(wanted.iter().map(|(number, _)| *number))?, self.sample(unlike.clone())?);
            let yes: Vec<_> = texts(&yes).into_iter().zip(wanted.iter().map(|(_, weight)| *weight)).collect();
            let terms = centroid(&yes, &texts(&no), |term| self.terms.statistics.idf(term));
            (moved, fit_share) = (expanded(&moved, &terms, FEEDBACK_SHARE), fit_share * (1.0 - FEEDBACK_SHARE));
        }
        let mut items = rank(self, &moved, fit_share)?;
        items.retain(|(number, _)| !like.contains(number) && !unlike.contains(number));
        Ok(Found { items, query: if query.is_empty() { best(moved.clone(), 5) } else { query }, moved, rule })
    }

    /// The terms of the commonest words that have a form.
    fn terms_of_form(&mut self, form: &Form) -> Result<Vec<Term>> {
        let (words, language) = (self.catalogue.words(form)?.unwrap_or_default(), self.setting.language);
        let stems = words.iter().take(8).map(|word| language.stems_of(&word.word).swap_remove(0));
        let mut terms: Vec<_> = stems.filter_map(|stem| self.terms.number(stem)).collect();
        terms.sort_unstable();
        terms.dedup();
        self.terms.look_up(terms.iter().copied(), &self.catalogue)?;
        Ok(terms)
    }

    pub(super) fn terms_of_rule(&mut self, rule: &Clause) -> Result<Weighted> {
        let (mut query, wanted) = (Sum::default(), rule.wanted());
        let forms = wanted.iter().flat_map(|(term, weight)| term.forms().into_iter().map(move |form| (form, *weight)));
        for (form, weight) in forms.take(MOST_TERMS) {
            if self.is_spent() {
                break;
            }
            self.terms_of_form(form)?.into_iter().for_each(|term| query.add(term as usize, weight.min(1e6)));
        }
        Ok(query.into_sparse().0)
    }

    /// Notes the words that no item has.
    pub(super) fn terms_of_text(&mut self, text: &str) -> Result<Weighted> {
        let (passage, language) = (Passage::new(text, Format::Text), self.setting.language);
        let (mut query, mut words, mut unknown) = (Sum::default(), Vec::new(), Vec::new());
        each_term(&passage, 0..passage.tokens.len().min(5 * MOST_TERMS), language, |_, bytes| words.push(&text[bytes]));
        for word in words {
            let stems = language.stems_of(word);
            let is_wanted = self.terms.number(stems[0].clone()).is_some() && word.is_ascii();
            let terms = self.terms_of_form(&Form::Word(language, stems))?;
            unknown.extend((terms.is_empty() && is_wanted && unknown.len() < 3).then_some(word));
            terms.into_iter().for_each(|term| query.add(term as usize, 1.0));
        }
        unknown.into_iter().try_for_each(|word| self.note_unknown(word))?;
        Ok(query.into_sparse().0)
    }

    pub(super) fn note_unknown(&mut self, word: &str) -> Result<()> {
        let folded = Language::NONE.stems_of(word).swap_remove(0);
        let edits = if folded.len() > 7 { 2 } else { 1 };
        // Looking for a near spelling reads every word.
        let is_worth_it = (4..30).contains(&folded.len()) && !self.is_spent();
        let near = is_worth_it.then(|| self.catalogue.near(&folded, edits)).transpose()?.flatten();
        let hint = near.map(|near| format!("; did you mean `{near}`?")).unwrap_or_default();
        self.note(format!("no item has `{}`{hint}", shorten(word, 60)));
        Ok(())
    }

    /// Newest first: the items after the one numbered `after` that meet `need`, and of which `test` says something.
    pub(super) fn confirmed<T>(
        &mut self,
        need: &Need,
        period: Option<Period>,
        after: u64,
        test: impl Fn(&Document) -> Option<T>,
    ) -> Result<Vec<(u64, Rc<Text>, T)>> {
        let (mut found, sieve) = (Vec::new(), self.catalogue.sieve(need)?);
        for (tried, number) in self.catalogue.candidates(need, period, after, MOST_TRIED + 1)?.into_iter().enumerate() {
            if tried == MOST_TRIED || found.len() == MOST_MATCHES || self.is_spent() {
                self.cut_short(format!("only the latest {tried} items that might match were read"));
                break;
            }
            let before = self.bytes_read.get();
            let document = self.document(number)?.filter(|it| sieve.as_ref().is_none_or(|sieve| sieve.passes(it)));
            match document.and_then(|document| Some((self.evaluate(&document, || test(&document))?, document))) {
                Some((outcome, document)) => found.push((number, self.text_of(number, &document), outcome)),
                None => self.bytes_read.set(before),
            }
        }
        Ok(found)
    }

    /// The items with the most weight of the query's terms, the newest of equals, that satisfy the rule.
    fn shortlist(&mut self, query: &[(Term, f32)], rule: Option<&Clause>, period: Option<Period>) -> Result<Pool> {
        self.terms.look_up(query.iter().map(|(term, _)| *term), &self.catalogue)?;
        let statistics = &self.terms.statistics;
        let mut terms = best(query.iter().map(|(term, weight)| (*term, weight * statistics.idf(*term))), MOST_TERMS);
        terms.sort_by(|a, b| statistics.of(a.0).items.total_cmp(&statistics.of(b.0).items));
        let (mut scores, mut room) = (HashMap::<u64, f32>::default(), POSTINGS);
        for (term, weight) in terms {
            // A term that is too common to read through tells little, and still counts in the fine stage.
            if scores.len() >= SHORTLIST && statistics.of(term).items > room as f32 {
                break;
            }
            let words = self.catalogue.with_stem(self.setting.language, self.terms.stem(term))?;
            let holders = self.catalogue.holders(&words, period, room)?;
            room -= holders.len();
            holders.into_iter().for_each(|number| *scores.entry(number).or_default() += weight);
        }
        if let Some(rule) = rule {
            let possible = self.catalogue.candidates(&rule.need(), period, 0, POSTINGS)?;
            let oldest = possible.get(POSTINGS - 1).copied().unwrap_or(0);
            let possible: HashSet<_> = possible.into_iter().collect();
            scores.retain(|number, _| *number < oldest || possible.contains(number));
        }
        let mut pool = Vec::new();
        for (number, _) in best_first(scores.into_iter().collect()) {
            if pool.len() == SHORTLIST || self.is_spent() {
                break;
            }
            let text = match rule {
                None => self.text(number)?,
                Some(rule) => self.document(number)?.and_then(|document| {
                    self.evaluate(&document, || rule.matches(&document).then_some(()))?;
                    Some(self.text_of(number, &document))
                }),
            };
            pool.extend(text.map(|text| (number, text)));
        }
        Ok(pool)
    }

    /// By a measure, on a scale on which its best is 1, and by the given share of how well they fit `asked`.
    fn rank(
        &mut self,
        pool: &Pool,
        measure: Measure,
        query: &[(Term, f32)],
        (asked, share): (&Weighted, f32),
    ) -> Result<Vec<(u64, f32)>> {
        for (_, text) in pool.iter().filter(|_| measure.weighs_every_term()) {
            if self.is_spent() {
                break;
            }
            self.terms.look_up(text.counts.iter().map(|(term, _)| *term), &self.catalogue)?;
        }
        let statistics = &self.terms.statistics;
        let scores: Vec<_> = pool.iter().map(|(_, text)| measure.score(query, text, statistics)).collect();
        let (least, most) = scores.iter().fold((0.0_f32, 0.0_f32), |(low, high), it| (low.min(*it), high.max(*it)));
        let asked: Vec<_> = asked.iter().map(|(term, weight)| (*term, weight * statistics.idf(*term))).collect();
        let scored = pool.iter().zip(scores).map(|((number, text), score)| {
            let scaled = if most > least { (score - least) / (most - least) } else { 1.0 };
            (*number, scaled + share * Fit::new(&asked, text).bonus())
        });
        Ok(best_first(scored.collect()))
    }

    fn softly(&mut self, ranking: SoftRanking, rule: &Clause, period: Option<Period>) -> Result<Vec<(u64, f32)>> {
        let loose = rule.loosened();
        if let Some(model) = ranking.model() {
            let degree = |item: &Document| loose.matches(item).then(|| rule.degree(model, item)).filter(|it| *it > 0.0);
            let found = self.confirmed(&loose.need(), period, 0, degree)?;
            return Ok(found.into_iter().map(|(number, _, degree)| (number, degree)).collect());
        }
        let is_and = matches!(rule.test, Test::All(_));
        let operands = rule.operands().filter(|_| !matches!(rule.test, Test::AtLeast(..)));
        let operands = operands.unwrap_or(std::slice::from_ref(rule));
        let weights = relative_weights(operands);
        let heavy = operands.iter().zip(&weights).filter(|(_, weight)| **weight >= 1.0);
        let need = if is_and { Need::All(heavy.map(|(operand, _)| operand.need()).collect()) } else { rule.need() };
        let found = self.confirmed(&need, period, 0, |document| {
            let holds: Vec<_> = operands.iter().map(|operand| operand.matches(document)).collect();
            let held = holds.iter().filter(|held| **held).count();
            (held >= if is_and { holds.len() - 1 } else { 1 }).then_some(holds)
        })?;
        let vectors: Vec<_> = found.iter().map(|(_, text, _)| text.vector(|_| 1.0)).collect();
        let (numbers, holds): (Vec<_>, Vec<_>) = found.into_iter().map(|(number, _, holds)| (number, holds)).unzip();
        Ok(refined(is_and, &weights, &holds, &vectors).into_iter().map(|(at, score)| (numbers[at], score)).collect())
    }
}
