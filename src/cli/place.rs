//! Where a data command works.

use std::path::PathBuf;

use super::client::{self, ServerArgs};
use super::failure::Result;
use super::offline::{IfAbsent, Offline};
use super::store::Store;

#[derive(clap::Args)]
pub(super) struct Place {
    #[command(flatten)]
    server: ServerArgs,
    /// Work on this directory in place of a server. No server may be using it
    #[arg(long, value_name = "DIR", conflicts_with = "server")]
    data_dir: Option<PathBuf>,
}

impl Place {
    pub(super) fn with_store(
        &self,
        absent: IfAbsent,
        work: impl FnOnce(&mut dyn Store) -> Result<()>,
    ) -> Result<()> {
        let mut store = match &self.data_dir {
            Some(directory) => Box::new(Offline::open(directory, absent, None)?),
            None => client::connect(self.server.endpoint()?)?,
        };
        let worked = work(&mut *store);
        store.close().and(worked)
    }
}
