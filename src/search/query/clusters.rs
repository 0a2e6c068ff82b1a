//! Clustering the items of a result, or its terms.

use std::rc::Rc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tidings_learn::cluster::outline::{common_branch, outline};
use tidings_learn::cluster::{Dendrogram, Method, clusters, label};
use tidings_learn::rank::indexed_text::{IndexedText, TermId};
use tidings_learn::stats::SparseVector;
use utoipa::{IntoParams, ToSchema};

use super::search::Found;
use super::{Coverage, Hit, Searcher, Selection, invalid_query, texts};
use crate::alert::rounded;

const MAX_ITEMS: usize = 300;
const MAX_TERMS: usize = 80;
const LABEL_TERMS: usize = 4;
const MAX_OUTLINE_LEAVES: usize = 16;
/// A search of the tree skips a branch whose centroid is less similar to the query than this.
const MIN_BRANCH_SIMILARITY: f32 = 0.05;
const MAX_CLUSTERS: usize = 100;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Clustered)]
pub enum Of {
    #[default]
    Items,
    Terms,
}

#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct ClusterOptions {
    #[param(inline, required = false)]
    pub of: Of,
    #[param(inline)]
    pub method: Option<Method>,
    /// The similarity, from 0 to 1, that members need to be clustered together.
    pub threshold: Option<f32>,
    /// The `key` of a branch of the tree. Only the members of that branch are listed.
    pub branch: Option<String>,
    /// Words to search the tree for. The search descends from the root, comparing them with each branch's centroid.
    pub find: Option<String>,
}

/// A cluster lists either items or terms, whichever were clustered.
#[derive(Default, Serialize, ToSchema)]
pub struct Cluster {
    pub label: String,
    pub items: Vec<Hit>,
    pub terms: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Branch {
    /// Identifies the branch by two of its members, so that the key still works after new items have changed the tree.
    pub key: String,
    /// The index of the parent branch in `tree`. Null for the root.
    pub parent: Option<usize>,
    pub similarity: f32,
    pub size: usize,
    pub label: String,
}

#[derive(Serialize, ToSchema)]
pub struct Clusters {
    /// The clusters, largest first.
    pub clusters: Vec<Cluster>,
    /// The members that are in none of the clusters.
    pub rest: Cluster,
    /// The main branches of the tree, each before its children. Empty unless the method is hierarchical.
    pub tree: Vec<Branch>,
    /// The members that the search for `find` reached, best first.
    pub found: Option<Cluster>,
    #[serde(flatten)]
    pub coverage: Coverage,
}

/// The objects to cluster: items as vectors over terms, or terms as vectors over items.
struct Members {
    found: Found,
    sample: Vec<(u64, Rc<IndexedText>)>,
    /// Empty if the members are the items.
    terms: Vec<TermId>,
    vectors: Vec<SparseVector>,
}

impl Searcher<'_> {
    pub fn clusters(&mut self, selection: &Selection, options: &ClusterOptions) -> Result<Clusters> {
        let method = options.method.unwrap_or(self.config.methods.clustering);
        let default_threshold = match method {
            Method::Single | Method::SingleLink | Method::String | Method::Star | Method::Cliques => 0.3,
            Method::OnePass | Method::Centroids => 0.25,
            Method::Average => 0.18,
            Method::Complete | Method::Ward => 0.1,
        };
        let threshold =
            options.threshold.unwrap_or(default_threshold + if options.of == Of::Terms { 0.15 } else { 0.0 });
        if !(0.0..=1.0).contains(&threshold) {
            return Err(invalid_query("`threshold` runs from 0 to 1"));
        }
        if method.linkage().is_none() && (options.branch.is_some() || options.find.is_some()) {
            return Err(invalid_query("`branch` and `find` need a hierarchy: single, complete, average or ward"));
        }
        let members = self.members(selection, options.of)?;
        let mut branches = Vec::new();
        let mut reached = None;
        let mut within = Vec::from_iter(0..members.vectors.len());
        let mut groups = clusters(&members.vectors, method, threshold);
        let tree = method.linkage().map(|linkage| Dendrogram::new(&members.vectors, linkage));
        if let Some(tree) = &tree {
            let key = |member: usize| match members.terms.get(member) {
                Some(term) => self.terms.spelling(*term),
                None => members.sample[member].0.to_string(),
            };
            let named: Vec<_> = options.branch.iter().flat_map(|branch| branch.split('~')).collect();
            let named: Vec<_> =
                within.iter().copied().filter(|member| named.contains(&key(*member).as_str())).collect();
            if named.is_empty() && options.branch.is_some() {
                self.coverage.notes.push("the tree has no such branch now, so this is all of it".into());
            }
            let root = if named.is_empty() { tree.root() } else { common_branch(tree, &named) };
            within = root.map(|root| tree.members(root)).unwrap_or_default();
            for branch in root.map(|root| outline(tree, root, MAX_OUTLINE_LEAVES)).unwrap_or_default() {
                let held = tree.members(branch.node);
                let key = format!("{}~{}", key(held[0]), key(held[held.len() - 1]));
                let label = self.label(&members, &held);
                let similarity = rounded(branch.similarity);
                branches.push(Branch { key, parent: branch.parent, similarity, size: held.len(), label });
            }
            if let Some(words) = &options.find {
                let query = self.vector_of(words, &members)?;
                let leaves = tree.search(&members.vectors, &query, MIN_BRANCH_SIMILARITY);
                reached = Some(self.cluster(&members, &leaves[..leaves.len().min(20)], words.clone())?);
            }
        }
        for group in &mut groups {
            group.retain(|member| within.contains(member));
        }
        groups.retain(|group| group.len() > 1);
        groups.truncate(MAX_CLUSTERS);
        within.retain(|member| !groups.iter().any(|group| group.contains(member)));
        within.sort_unstable();
        let mut clusters = Vec::new();
        for group in &mut groups {
            group.sort_unstable();
            clusters.push(self.cluster(&members, group, self.label(&members, group))?);
        }
        let rest = self.cluster(&members, &within, String::new())?;
        let empty_note = match members.vectors.len() {
            0 => "nothing fits, so there is nothing to group",
            _ => "no two are alike enough; try a lower `threshold`",
        };
        Ok(Clusters {
            coverage: self.finish(clusters.is_empty(), empty_note)?,
            clusters,
            rest,
            tree: branches,
            found: reached,
        })
    }

    fn members(&mut self, selection: &Selection, of: Of) -> Result<Members> {
        let found = self.find_or_latest(selection)?;
        let sample = self.sample(found.items.iter().take(MAX_ITEMS).map(|(number, _)| *number))?;
        if found.items.len() > MAX_ITEMS {
            self.note(format!("this is of the first {} items", sample.len()));
        }
        let mut vectors: Vec<_> = sample.iter().map(|(_, text)| self.terms.vector(text)).collect();
        let mut terms = Vec::new();
        if of == Of::Terms {
            terms = self.key_terms(&texts(&sample), MAX_TERMS);
            let column =
                |term: &TermId| sample.iter().map(|(_, text)| (text.count(*term) as f32).ln_1p()).enumerate().collect();
            vectors = terms.iter().map(column).map(SparseVector::normalized).collect();
        }
        Ok(Members { found, sample, terms, vectors })
    }

    /// Returns the unit vector of free text, in the same space as the members.
    fn vector_of(&mut self, words: &str, members: &Members) -> Result<SparseVector> {
        let query = self.terms_of_text(words)?;
        let uses = |text: &IndexedText| query.iter().map(|(term, _)| (text.count(*term) as f32).ln_1p()).sum();
        let weights = if members.terms.is_empty() {
            query.iter().map(|(term, weight)| (*term as usize, weight * self.terms.statistics.idf(*term))).collect()
        } else {
            members.sample.iter().map(|(_, text)| uses(text)).enumerate().collect()
        };
        Ok(SparseVector::normalized(weights))
    }

    /// Returns a cluster's label. A cluster of terms is labelled by its heaviest terms, which have the lowest indexes.
    fn label(&self, members: &Members, group: &[usize]) -> String {
        let mut group = group.to_vec();
        group.sort_unstable();
        let terms = if members.terms.is_empty() {
            label(&group, &members.vectors, LABEL_TERMS)
        } else {
            group.iter().take(LABEL_TERMS).map(|member| members.terms[*member]).collect()
        };
        self.terms.label(terms)
    }

    fn cluster(&mut self, members: &Members, group: &[usize], label: String) -> Result<Cluster> {
        if !members.terms.is_empty() {
            let terms = group.iter().map(|member| self.terms.spelling(members.terms[*member])).collect();
            return Ok(Cluster { label, terms, items: Vec::new() });
        }
        let scored =
            |member: &usize| members.found.items.iter().find(|(at, _)| *at == members.sample[*member].0).copied();
        Ok(Cluster { label, items: self.hits(&members.found, group.iter().filter_map(scored))?, terms: Vec::new() })
    }
}
