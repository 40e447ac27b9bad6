//! The examples at the end of each command's `--help`.

/// By command. The first is for `rondel` itself.
pub(super) const EXAMPLES: &[(&str, &[&str])] = &[
    ("rondel", &["serve --memory 4GiB --data-dir data", "set greeting hello", "get greeting"]),
    ("serve", &["serve --memory 512mb --ttl 30m", "serve --data-dir data --fsync always"]),
    ("config", &["config --memory 2gb > rondel.toml", "config --config rondel.toml --json"]),
    ("get", &["get user:7", "get logo --server 127.0.0.1:8080 > logo.png"]),
    ("set", &["set user:7 Ada --ttl 1h", "set logo --file logo.png --data-dir data"]),
    ("del", &["del user:7 user:8"]),
    ("scan", &["scan user: --limit 20", "scan user: --null | xargs -0r rondel del --"]),
    ("stats", &["stats", "stats --data-dir data --json"]),
    ("compact", &["compact", "compact --data-dir data"]),
    ("repl", &["repl", "repl --data-dir data < commands.txt"]),
    ("verify", &["verify --data-dir data"]),
    ("import", &["import distrox.cdb --data-dir data --ttl 1800000"]),
    ("export", &["export distrox.cdb --data-dir data --format cdb1"]),
    ("bench", &["bench --fill --pipeline 64 --keys 1e6", "bench --fill --zipf --rate 20000"]),
    ("completions", &["completions bash > ~/.local/share/bash-completion/completions/rondel"]),
];

pub(super) const EXIT_STATUSES: &str = "Exit status:
  0 done, 1 the key has no value, 2 wrong usage or configuration, 3 failed, 4 damaged or lossy data";

pub(super) fn help_for(command: &str) -> String {
    let examples = EXAMPLES.iter().filter(|(name, _)| *name == command).flat_map(|(_, all)| *all);
    examples.fold("Examples:".into(), |text, example| format!("{text}\n  rondel {example}"))
}
