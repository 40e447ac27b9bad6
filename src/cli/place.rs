//! Where a data command works.

use super::client::{self, ServerArgs};
use super::failure::Result;
use super::store::Store;

#[derive(clap::Args)]
pub(super) struct Place {
    #[command(flatten)]
    server: ServerArgs,
}

impl Place {
    pub(super) fn with_store(&self, work: impl FnOnce(&mut dyn Store) -> Result<()>) -> Result<()> {
        let mut store = client::connect(self.server.endpoint()?)?;
        let worked = work(&mut *store);
        store.close().and(worked)
    }
}
