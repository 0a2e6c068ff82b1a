use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tidings_match::text::shorten;

use super::client::{Client, elements, text};
use super::log::init_logging;
use super::serve::serve;
use super::{Outcome, print_line};
use crate::alert::Alert;
use crate::settings::Settings;

/// A story a line: whether the demo's reader wants it, its title and its body.
const WIRE: &str = include_str!("demo-wire.tsv");
const PROFILES: [(&str, &str); 5] = [
    ("oil.toml", include_str!("../../profiles/oil.toml")),
    ("rivals.toml", include_str!("../../profiles/rivals.toml")),
    ("flaws.toml", include_str!("../../profiles/flaws.toml")),
    ("mercury.toml", include_str!("../../profiles/mercury.toml")),
    ("lists/competitors.txt", include_str!("../../profiles/lists/competitors.txt")),
];
const TAUGHT: &str = "mercury";
const UNTAUGHT: &str = "mercury-untaught";

/// Watch sample profiles at work on a fictional wire, and one of them learn
///
/// This is `serve` on a scratch folder, which is removed when it stops.
#[derive(Args)]
pub struct Options {
    /// A loopback address for the HTTP API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400")]
    listen: SocketAddr,
    /// Play the wire without pauses, and stop at its end
    #[arg(long)]
    quick: bool,
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let scratch = tempfile::Builder::new().prefix("tidings-demo-").tempdir()?;
        let folder = scratch.path().join("profiles");
        fs::create_dir_all(folder.join("lists"))?;
        PROFILES.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))?;
        let twin = fs::read_to_string(folder.join(format!("{TAUGHT}.toml")))?.replace("Mercury", "Mercury, untaught");
        fs::write(folder.join(format!("{UNTAUGHT}.toml")), twin)?;
        let settings = Settings {
            data: scratch.path().join("data"),
            listen: self.listen,
            profiles: Some(folder),
            log: "warn".into(),
            ..Settings::default()
        };
        init_logging(&settings)?;
        let (failure, failed) = std::sync::mpsc::channel();
        serve(&settings, |app, address| {
            std::thread::spawn(move || {
                while app.health.why_not_ready().is_some() {
                    std::thread::sleep(Duration::from_millis(10));
                }
                let outcome = self.play(address);
                let is_over = self.quick || outcome.is_err();
                _ = failure.send(if app.stopping.is_cancelled() { Ok(()) } else { outcome });
                if is_over {
                    app.stopping.cancel();
                }
            });
        })?;
        failed.try_recv().unwrap_or(Ok(())).map(|()| Outcome::Success)
    }

    fn play(&self, address: SocketAddr) -> Result<()> {
        let client = Client::at(address);
        print_line("A fictional wire is playing: every story, place and company in it is made up.")?;
        print_line(format_args!("Watch it here, or in a browser at http://{address}/\n"))?;
        print_line("  oil, rivals, flaws   are rules, and deliver exactly what they match.")?;
        print_line("  mercury              is a topic, given as that one word. Its reader wants the pollutant,")?;
        print_line("                       not the planet or the team, and says yes or no to each alert.\n")?;
        // For each of the twins: alerts that were wanted, and alerts that were not.
        let (mut scores, mut wanted_in_all) = ([[0; 2]; 2], 0);
        for (number, story) in WIRE.lines().enumerate() {
            let [wanted, title, body] = story.split('\t').collect::<Vec<_>>()[..] else { continue };
            let (wanted, id) = (wanted == "+", format!("wire-{}", number + 1));
            let receipt = client
                .submit("/v1/items", json!({"id": id, "source": "demo", "title": title, "body": body}).to_string())?;
            let alerts: Vec<Alert> = serde_json::from_value(receipt["alerts"].clone())?;
            let got = [TAUGHT, UNTAUGHT].map(|twin| alerts.iter().any(|alert| alert.profile == twin));
            (0..2).for_each(|twin| scores[twin][usize::from(!wanted)] += usize::from(got[twin]));
            wanted_in_all += usize::from(wanted);
            for alert in alerts.iter().filter(|alert| alert.profile != UNTAUGHT) {
                print_line(format_args!(
                    "{:<8} {:.2}  {:<56}  [{}]",
                    alert.profile,
                    alert.score,
                    shorten(title, 56),
                    shorten(&alert.reason_summary(), 40)
                ))?;
            }
            if got[0] {
                client.submit(
                    "/v1/feedback?wait=true",
                    json!({"profile": TAUGHT, "item": id, "relevant": wanted}).to_string(),
                )?;
                let learned = if got[1] { "" } else { " (found only because of feedback)" };
                print_line(format_args!(
                    "{:15}reader: {}{learned}",
                    "",
                    if wanted { "yes, more like this" } else { "no, not this" }
                ))?;
            } else if got[1] {
                print_line(format_args!("{:15}held back because of feedback: {title}", ""))?;
            }
            if !self.quick {
                std::thread::sleep(Duration::from_millis(if alerts.is_empty() { 100 } else { 700 }));
            }
        }
        let terms = client.get(&format!("/v1/profiles/{TAUGHT}/terms"), &[("limit", 8)])?;
        let terms: Vec<_> = elements(&terms["terms"])
            .iter()
            .filter(|term| term["weight"].as_f64() > Some(0.0))
            .map(|term| text(&term["term"]))
            .collect();
        print_line(format_args!("\nOf {wanted_in_all} stories that the reader wanted:"))?;
        for ([hits, false_alarms], label) in scores.into_iter().zip(["with feedback:   ", "without feedback:"]) {
            print_line(format_args!("  {label} {hits:2} delivered, and {false_alarms:2} unwanted"))?;
        }
        print_line(format_args!("The profile now looks for: {}", terms.join(", ")))?;
        if !self.quick {
            let url = if address.port() == 7400 { String::new() } else { format!(" --url http://{address}") };
            print_line(format_args!(
                "\nThe daemon is still running, with its inbox at http://{address}/; Ctrl-C stops it."
            ))?;
            print_line("In another terminal, try:")?;
            for command in
                ["profiles", "send --text 'OPEC raises its quota'", "explain --profile mercury --item wire-20"]
            {
                print_line(format_args!("  {} {command}{url}", std::env::args().next().unwrap_or("tidings".into())))?;
            }
        }
        Ok(())
    }
}
