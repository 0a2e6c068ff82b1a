//! `tidings demo` runs the daemon on sample profiles and a fictional news wire, with a simulated reader.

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

/// One item per line, with three tab-separated fields: `+` if the reader wants the item, its title and its body.
const WIRE: &str = include_str!("demo-wire.tsv");
const PROFILES: [(&str, &str); 5] = [
    ("oil.toml", include_str!("../../profiles/oil.toml")),
    ("rivals.toml", include_str!("../../profiles/rivals.toml")),
    ("flaws.toml", include_str!("../../profiles/flaws.toml")),
    ("mercury.toml", include_str!("../../profiles/mercury.toml")),
    ("lists/competitors.txt", include_str!("../../profiles/lists/competitors.txt")),
];
/// The profile that gets feedback.
const TAUGHT: &str = "mercury";
/// A copy of that profile which gets none, for comparison.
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

/// The alerts that one profile raised, by whether the reader wanted them.
#[derive(Default)]
struct AlertCounts {
    wanted: usize,
    unwanted: usize,
}

impl AlertCounts {
    fn add(&mut self, is_wanted: bool) {
        if is_wanted {
            self.wanted += 1;
        } else {
            self.unwanted += 1;
        }
    }
}

impl Options {
    pub fn run(self) -> Result<Outcome> {
        let scratch = tempfile::Builder::new().prefix("tidings-demo-").tempdir()?;
        let folder = scratch.path().join("profiles");
        fs::create_dir_all(folder.join("lists"))?;
        for (name, text) in PROFILES {
            fs::write(folder.join(name), text)?;
        }
        let copy = fs::read_to_string(folder.join(format!("{TAUGHT}.toml")))?.replace("Mercury", "Mercury, untaught");
        fs::write(folder.join(format!("{UNTAUGHT}.toml")), copy)?;
        let settings = Settings {
            data: scratch.path().join("data"),
            listen: self.listen,
            profiles: Some(folder),
            log: "warn".into(),
            ..Settings::default()
        };
        init_logging(&settings)?;
        let (outcome_sender, outcome_receiver) = std::sync::mpsc::channel();
        serve(&settings, |app, address| {
            std::thread::spawn(move || {
                while app.health.why_not_ready().is_some() {
                    std::thread::sleep(Duration::from_millis(10));
                }
                let outcome = self.play(address);
                let is_over = self.quick || outcome.is_err();
                // An error after Ctrl-C only means that the daemon has stopped.
                _ = outcome_sender.send(if app.stopping.is_cancelled() { Ok(()) } else { outcome });
                if is_over {
                    app.stopping.cancel();
                }
            });
        })?;
        if let Ok(Err(error)) = outcome_receiver.try_recv() {
            return Err(error);
        }
        Ok(Outcome::Success)
    }

    fn play(&self, address: SocketAddr) -> Result<()> {
        let client = Client::at(address);
        print_line("A fictional wire is playing: every story, place and company in it is made up.")?;
        print_line(format_args!("Watch it here, or in a browser at http://{address}/\n"))?;
        print_line("  oil, rivals, flaws   are rules, and deliver exactly what they match.")?;
        print_line("  mercury              is a topic, given as that one word. Its reader wants the pollutant,")?;
        print_line("                       not the planet or the team, and says yes or no to each alert.\n")?;
        let mut taught = AlertCounts::default();
        let mut untaught = AlertCounts::default();
        let mut wanted_in_all = 0;
        for (number, story) in WIRE.lines().enumerate() {
            let [wanted, title, body] = story.split('\t').collect::<Vec<_>>()[..] else { continue };
            let wanted = wanted == "+";
            let id = format!("wire-{}", number + 1);
            let receipt = client
                .submit("/v1/items", json!({"id": id, "source": "demo", "title": title, "body": body}).to_string())?;
            let alerts: Vec<Alert> = serde_json::from_value(receipt["alerts"].clone())?;
            let taught_alerted = alerts.iter().any(|alert| alert.profile == TAUGHT);
            let untaught_alerted = alerts.iter().any(|alert| alert.profile == UNTAUGHT);
            if taught_alerted {
                taught.add(wanted);
            }
            if untaught_alerted {
                untaught.add(wanted);
            }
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
            if taught_alerted {
                client.submit(
                    "/v1/feedback?wait=true",
                    json!({"profile": TAUGHT, "item": id, "relevant": wanted}).to_string(),
                )?;
                let learned = if untaught_alerted { "" } else { " (found only because of feedback)" };
                print_line(format_args!(
                    "{:15}reader: {}{learned}",
                    "",
                    if wanted { "yes, more like this" } else { "no, not this" }
                ))?;
            } else if untaught_alerted {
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
        for (label, counts) in [("with feedback:   ", taught), ("without feedback:", untaught)] {
            print_line(format_args!("  {label} {:2} delivered, and {:2} unwanted", counts.wanted, counts.unwanted))?;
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
