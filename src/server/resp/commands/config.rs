//! `CONFIG GET`: the settings that have a counterpart in Redis, under its names.

use super::info::{eviction_policy, keeps_log};
use crate::server::helpers::HelperQueue;
use crate::server::resp::call::Call;
use crate::server::resp::error::{CommandError, CommandResult};
use crate::server::resp::glob;
use crate::server::resp::limits::PATTERN_BYTES_MAX;
use crate::server::resp::value::Value;
use crate::server::state::Settings;
use crate::shard::Database;
use crate::{Cache, Fsync};

fn parameters(cache: &Cache, settings: &Settings) -> CommandResult<Vec<(&'static str, String)>> {
    let stats = cache.stats()?;
    let storage = stats.storage.as_ref();
    let fsync = match storage.map(|storage| storage.fsync) {
        Some(Fsync::Always) => "always",
        Some(Fsync::No) => "no",
        _ => "everysec",
    };
    let address = settings.resp_addr;
    Ok(vec![
        ("appendfsync", fsync.into()),
        ("appendonly", if keeps_log(storage) { "yes" } else { "no" }.into()),
        ("bind", address.map(|address| address.ip().to_string()).unwrap_or_default()),
        ("cluster-enabled", "no".into()),
        ("databases", Database::COUNT.to_string()),
        ("io-threads", cache.shard_count().to_string()),
        ("maxclients", settings.max_connections.to_string()),
        ("maxmemory", stats.bytes_allowed.to_string()),
        ("maxmemory-policy", eviction_policy(cache).into()),
        ("notify-keyspace-events", String::new()),
        ("port", address.map_or(0, |address| address.port()).to_string()),
        ("proto-max-bulk-len", cache.engine.limits.value_bytes.to_string()),
        // Snapshots follow an interval, not Redis's save points.
        ("save", String::new()),
        ("timeout", "0".into()),
    ])
}

pub(crate) fn get(call: &mut Call) -> CommandResult {
    if call.arguments.from(2).map(|pattern| pattern.len() + 1).sum::<usize>() > PATTERN_BYTES_MAX {
        return Err(CommandError::new(format!(
            "the patterns are over the limit of {PATTERN_BYTES_MAX} bytes"
        )));
    }
    let patterns = Vec::from_iter(call.arguments.from(2).map(<[u8]>::to_ascii_lowercase));
    let server = call.context.server.clone();
    call.offload(HelperQueue::Quick, move |cache| {
        let mut found = parameters(cache, &server.settings)?;
        found.retain(|(name, _)| {
            patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes()))
        });
        Ok(Value::fields(found.into_iter().map(|(name, value)| (name, Value::text(value)))))
    })
}
