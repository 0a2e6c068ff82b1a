//! Checks the links between pages, and from pages to other files of the repository.

use super::markdown::{Page, repository};

/// Returns the anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    heading.to_lowercase().replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-")
}

fn link_targets(page: &Page) -> impl Iterator<Item = &str> {
    page.prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0))
}

#[test]
fn internal_links_lead_to_existing_files_and_headings() {
    let mut broken = Vec::new();
    for page in Page::all() {
        let own_path = repository().join(&page.name);
        for target in link_targets(&page).filter(|target| !target.contains("://")) {
            let (file, fragment) = target.split_once('#').unwrap_or((target, ""));
            let path = if file.is_empty() { own_path.clone() } else { own_path.with_file_name(file) };
            let has_heading = || {
                let linked = Page::read(path.to_str().unwrap());
                linked.sections().iter().any(|(heading, _)| anchor(heading) == fragment)
            };
            if !path.exists() || !(fragment.is_empty() || has_heading()) {
                broken.push(format!("{}: {target}", page.name));
            }
        }
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = Page::read("README.md");
    for page in Page::all().iter().filter(|page| page.name != readme.name) {
        assert!(link_targets(&readme).any(|target| target == page.name), "the README does not link to {}", page.name);
    }
}
