//! `rondel config`: the effective settings, as a file that gives the same ones.

use std::fmt::Write;

use serde_json::{Value as Json, json};

use super::declaration::Declaration;
use super::layers::Config;
use super::settings::DECLARED;
use crate::cli::text::OneLine;

fn groups() -> impl Iterator<Item = &'static [Declaration]> {
    DECLARED.chunk_by(|one, next| one.heading == next.heading)
}

impl Config {
    fn source_of(&self, setting: &Declaration) -> String {
        self.sources.get(setting.key).map_or_else(|| "default".into(), ToString::to_string)
    }

    /// No setting holds a secret, only the path of one, so there is nothing here to hide.
    pub(in crate::cli) fn to_toml(&self) -> String {
        let mut text = String::new();
        for group in groups() {
            let _ = writeln!(text, "\n# {}", group[0].heading);
            for setting in group {
                let value = match (setting.show)(&self.settings) {
                    Json::Null => "\"none\"".into(),
                    Json::String(text) => toml::Value::from(text).to_string(),
                    other => other.to_string(),
                };
                let line = format!("{} = {value}", setting.key);
                let _ = writeln!(text, "{line:<39} # {}", OneLine(&self.source_of(setting)));
            }
        }
        text.trim().into()
    }

    pub(in crate::cli) fn to_json(&self) -> Json {
        let describe = |setting: &Declaration| {
            let value = (setting.show)(&self.settings);
            (setting.key.to_owned(), json!({ "value": value, "source": self.source_of(setting) }))
        };
        Json::Object(DECLARED.iter().map(describe).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(setting: &Declaration) -> String {
        let choices: Vec<_> = (setting.choices)().iter().map(|name| format!("`{name}`")).collect();
        let choices =
            if choices.is_empty() { "".into() } else { format!(": {}", choices.join(", ")) };
        let Declaration { placeholder, default, .. } = setting;
        format!(
            "| `--{} {placeholder}` | `{default}` | {}{choices} |\n",
            setting.flag(),
            setting.help()
        )
    }

    #[test]
    fn the_manual_has_every_setting_as_it_is_declared() {
        let table = |group: &[Declaration]| {
            let rows: String = group.iter().map(row).collect();
            format!(
                "### {}\n\n| flag | default | meaning |\n|---|---|---|\n{rows}\n",
                group[0].heading
            )
        };
        let tables: String = groups().map(table).collect();
        let manual = include_str!("../../../docs/server.md");
        assert!(manual.contains(&format!("{tables}## ")), "docs/server.md needs:\n\n{tables}");
        for (key, _) in super::super::distrox::KEYS {
            assert!(manual.contains(&format!("`{key}`")), "docs/server.md lacks Distrox's {key}");
        }
    }
}
